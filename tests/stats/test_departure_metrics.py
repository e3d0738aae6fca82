"""The departure metrics, against direct calculation on the same paths and against renewal theory."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mcq
from mcq.distributions import Deterministic, Exponential, Law
from mcq.engine import devices
from mcq.engine.driver import Shape
from mcq.engine.inputs import Uniforms
from mcq.metrics import departure_metrics
from mcq.schema.settings import Settings
from mcq.stats.departures import DISTANCE_POINTS, bin_edges
from mcq.stats.estimate import estimate
from mcq.stats.intervals import interval
from tests.support import assert_agrees, plain

HISTOGRAM, LAGS = "departure_histogram", "departure_autocorrelation"
INTERVALS, COUNTS = "departure_dispersion_intervals", "departure_dispersion_counts"
DISTANCE = "departure_poisson_distance"
SIZES = {"bins": 10, "lags": [1, 2, 40], "windows": [1, 5, 127, 128, 500]}
ALL = {"metrics": [HISTOGRAM, LAGS, INTERVALS, COUNTS, DISTANCE], **SIZES}


@dataclass(frozen=True)
class Sieve:
    """Row 0 passes each arrival with probability 0.2, and row 1 every third."""

    def init(self, params, draws):
        return jnp.stack([0 * draws["arrival"]] * 2), 0

    def step(self, params, state, draws):
        since, turn = state[0] + draws["arrival"], (state[1] + 1) % 3
        passed = jnp.stack([draws["coin"] < 0.2, turn == 0])
        seen = {"gap": jnp.where(passed, since, 0), "passed": passed}
        return (jnp.where(passed, 0, since), turn), seen


class Sieved(mcq.Model):
    default_metrics: ClassVar = (LAGS,)
    arrival: Law

    def inputs(self):
        return {"arrival": self.arrival, "coin": Uniforms()}

    def kernel(self, setup):
        return Sieve()

    def relaxation(self):
        return 10

    def metrics(self, settings):
        return departure_metrics(settings, "gap", "passed", ("station",))


def mm1(load, unit=1.0):
    return mcq.Queue(arrival=Exponential(mean=unit / load), service=Exponential(mean=unit))


def correlations(paths):
    pooled = np.concatenate(paths)
    products = [np.concatenate([p[k:] * p[:-k] for p in paths]).mean() for k in SIZES["lags"]]
    return (np.array(products) - pooled.mean() ** 2) / pooled.var()


def test_regular_departures_match_a_direct_calculation():
    with pytest.warns(mcq.McqWarning, match="too short for part"):
        result = plain(mm1(0.8), replications=128, length=640, warmup=0, **ALL)
    gaps = mcq.trace(mm1(0.8), 640, replications=128)["gap"].values
    density = np.histogram(gaps * 0.8, bin_edges(10))[0] / gaps.size / 0.5
    np.testing.assert_allclose(result[HISTOGRAM], density, atol=3 / gaps.size)
    np.testing.assert_allclose(result[LAGS], correlations(list(gaps)), atol=1e-6)


def test_irregular_departures_match_a_direct_calculation():
    model = Sieved(arrival=Exponential(mean=2))
    with pytest.warns(mcq.McqWarning, match="too short for part"):
        result = plain(model, replications=128, length=1280, warmup=0, **ALL)
    seen = mcq.trace(model, 1280, replications=128)
    for row in range(2):
        gaps, passed = seen["gap"].values[..., row], seen["passed"].values[..., row]
        paths = [own[flags] for own, flags in zip(gaps, passed, strict=True)]
        np.testing.assert_allclose(result[LAGS][row], correlations(paths), atol=1e-6)
    paths = mcq.departure_times(model, 50, replications=2)
    assert paths["time"].dims == ("replication", "station", "departure")
    arrivals = seen["draw_arrival"].values[:2].cumsum(1)
    np.testing.assert_allclose(paths["time"].sel(station=1), arrivals[:, 2:150:3])


def test_rows_of_unknown_rate_agree_with_renewal_theory():
    result = plain(Sieved(arrival=Exponential(mean=1e-9)), replications=128, length=2**17, **ALL)
    laws = stats.expon(), stats.gamma(3, scale=1 / 3)
    windows, points = np.array(SIZES["windows"]), np.array(DISTANCE_POINTS)
    arrivals = np.arange(3000)[:, None]
    rounding = (stats.poisson.pmf(arrivals, 3 * windows) * (arrivals % 3 > 0)).sum(0) * 2 / 9
    density = [np.diff(law.cdf(bin_edges(10))) / 0.5 for law in laws]
    distance = [np.sqrt(np.mean((law.sf(points) - np.exp(-points)) ** 2)) for law in laws]
    assert_agrees(result, HISTOGRAM, density, floor=0.1)
    assert_agrees(result, LAGS, np.zeros((2, 3)), floor=0.1)
    assert_agrees(result, INTERVALS, np.outer([1, 1 / 3], windows**0), precision=0.03)
    assert_agrees(result, COUNTS, [windows**0, 1 / 3 + rounding / windows], precision=0.03)
    assert_agrees(result, DISTANCE, distance, floor=0.1)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_burke_in_any_unit_of_time(unit):
    result = plain(mm1(0.7, unit), replications=128, length=2**16, **ALL)
    for name in ALL["metrics"]:
        assert_agrees(result, name, precision=0.02, floor=0.1)


@pytest.mark.slow
def test_results_do_not_depend_on_the_tiles(monkeypatch):
    run = {"replications": 128, "length": 8192, "warmup": 256, **ALL}
    model = Sieved(arrival=Exponential(mean=1))
    usual = plain(model, **run)
    monkeypatch.setattr(devices, "cpu_shape", lambda *_: Shape(24, fuse=False))
    narrow = plain(model, **run)
    for name in ALL["metrics"]:
        assert np.isfinite(usual[name]).all()
        np.testing.assert_allclose(narrow[name], usual[name], rtol=1e-6, atol=1e-7)


@pytest.mark.filterwarnings("ignore::mcq.errors.McqWarning")
def test_clockwork_and_windows_longer_than_the_run():
    model = mcq.Queue(arrival=Deterministic(mean=0.3), service=Deterministic(mean=0.1))
    result = plain(model, replications=128, length=1024, **{**ALL, "windows": [1, 200, 10**6]})
    np.testing.assert_array_equal(result[HISTOGRAM], 2 * (np.arange(10) == 2))
    assert np.isnan(result[LAGS]).all()
    for name in (INTERVALS, COUNTS):
        np.testing.assert_array_equal(result[name], [0, 0, np.nan])


@pytest.mark.parametrize("shape", [1, 1.004, 1.008, 1.02, 1.3])
def test_the_distances_interval_covers_at_zero_near_it_and_far_from_it(shape):
    metric = departure_metrics(Settings(), "gap", "departed")[DISTANCE]
    trials, replications, each = 300, 16, 500
    size = trials, replications, each
    gaps = np.random.default_rng(1).gamma(shape, 1 / shape, size)
    count = np.full(size[:2], float(each))
    reached = [(gaps >= point).sum(-1) for point in DISTANCE_POINTS]
    sums = {metric.gauge: np.array([*reached, count, gaps.sum(-1), count, count])}
    found = estimate(metric, sums, {})
    low, high = interval(metric, found, count[:, 0])
    points = np.array(DISTANCE_POINTS)
    truth = np.sqrt(np.mean((stats.gamma.sf(points * shape, shape) - np.exp(-points)) ** 2))
    assert np.mean((low <= truth + 1e-12) & (truth <= high)) >= 0.95
    assert abs(found.value.mean() - truth) < 0.7 * found.se.mean() < 0.003


@pytest.mark.parametrize(
    ("key", "value"), [("lags", [0]), ("lags", [5000]), ("windows", [1.5]), ("bins", 0)]
)
def test_bad_sizes_are_refused(key, value):
    with pytest.raises(mcq.InputError, match=key):
        mcq.simulate(mm1(0.5), **{key: value})
