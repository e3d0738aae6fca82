"""The polling formulas against the paper's table, closed forms, and each other."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcq.analytic import polling
from mcq.analytic.polling import Station
from mcq.distributions import Deterministic, Exponential, Gamma
from mcq.models.case import table

ZERO = Deterministic(mean=0)
quick = settings(max_examples=40, derandomize=True, deadline=None)


@st.composite
def branching_systems(draw):
    count = draw(st.integers(1, 6))
    shares = np.array(draw(st.lists(st.floats(1e-6, 1), min_size=count, max_size=count)))
    loads = shares / shares.sum() * draw(st.floats(1e-6, 0.999))
    laws = st.builds(Gamma, mean=st.floats(0.01, 10), scv=st.floats(0.1, 5))
    services = [draw(laws) for _ in loads]
    return [
        Station(load / service.mean, service, draw(laws | st.just(ZERO)), 1, draw(st.booleans()))
        for load, service in zip(loads, services, strict=True)
    ]


@pytest.mark.parametrize(
    "row", table("polling", "polling_wait"), ids=lambda r: f"{r['lambda1']}-{r['queue']}"
)
def test_the_approximation_gives_table_1(row):
    rate, laws = float(row["lambda1"]), (Deterministic(mean=1), Deterministic(mean=0.1))
    waits = polling.oohara_waits(Station(rate, *laws, 0.9), Station(3 * rate, *laws, 0))
    assert waits[int(row["queue"])] == pytest.approx(float(row["recomputed_approx"]), abs=5.01e-5)


@quick
@given(branching_systems())
def test_exact_waits_obey_the_conservation_law(system):
    total = polling.conservation_weights(system) @ polling.branching_waits(system)
    assert total == pytest.approx(polling.conserved_sum(system), rel=1e-9)


@quick
@given(branching_systems())
def test_it_does_not_matter_which_queue_is_listed_first(system):
    turned = polling.branching_waits(system[1:] + system[:1])
    np.testing.assert_allclose(np.roll(turned, 1), polling.branching_waits(system), rtol=1e-9)


@pytest.mark.parametrize(
    ("p", "gated", "sign", "limited"), [(1, False, -1, 0), (1, True, 1, 0), (0, False, 1, 1)]
)
def test_symmetric_waits_are_takagis(p, gated, sign, limited):
    n, rate, service, walk = 5, 0.1, Gamma(mean=1.2, scv=2), Gamma(mean=0.3, scv=0.5)
    system, load = [Station(rate, service, walk, p, gated)] * n, n * rate * service.mean
    top = n * rate * (service.moment(2) + limited * walk.variance) + walk.mean * (n + sign * load)
    wait = walk.variance / (2 * walk.mean) + top / (2 * (1 - load - limited * n * rate * walk.mean))
    assert polling.symmetric_wait(system) == pytest.approx(wait)
    if p:
        np.testing.assert_allclose(polling.branching_waits(system), wait)


def test_no_switchover_is_the_limit_of_short_ones():
    def system(walk, p):
        laws = Exponential(mean=1), Deterministic(mean=walk)
        return Station(0.2, *laws), Station(0.5, *laws, p)

    for waits, p in ((polling.branching_waits, 1), (lambda s: polling.oohara_waits(*s), 0)):
        np.testing.assert_allclose(waits(system(0, p)), waits(system(1e-9, p)), rtol=1e-7)


@pytest.mark.parametrize("p", [0, 0.4, 1])
def test_the_vacation_queue_is_a_polling_system_of_one(p):
    laws = Gamma(mean=1, scv=3), Exponential(mean=0.7)
    alone = polling.symmetric_wait([Station(0.4, *laws, p)])
    assert polling.vacation_wait(0.4, *laws, p) == pytest.approx(alone)


def test_what_does_not_apply_is_refused():
    laws = Exponential(mean=1), Exponential(mean=1)
    crowded = Station(0.6, *laws, 0)
    assert polling.is_stable([crowded._replace(p=0.5)])
    with pytest.raises(ArithmeticError, match="steady state"):
        polling.conserved_sum([crowded])
    with pytest.raises(ArithmeticError, match="steady state"):
        polling.vacation_wait(0.6, *laws, 0)
    with pytest.raises(ValueError, match="exhaustive or gated"):
        polling.branching_waits([Station(0.1, *laws, 0)])
    with pytest.raises(ValueError, match="p = 0"):
        polling.oohara_waits(Station(0.1, *laws), Station(0.1, *laws))
