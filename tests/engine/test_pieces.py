"""Spreading few lanes over many threads: pieces of time, and narrow tiles."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import mcq
from mcq.distributions import Exponential
from mcq.engine import devices, pieces, spread, threads
from mcq.engine.driver import Shape
from mcq.engine.tiles import Machine
from mcq.models.queue.kernel import QueueKernel
from mcq.schema.settings import Settings
from mcq.solver.structure import Structures

pytestmark = pytest.mark.filterwarnings("ignore::mcq.errors.McqWarning")
MEANS = ["wait", "number", "utilization", "departure_scv", "wait_quantile"]


def queue(rho, servers=1):
    return mcq.Queue(
        arrival=Exponential(rate=rho * servers), service=Exponential(mean=1), servers=servers
    )


@pytest.fixture
def passes(monkeypatch):
    """The lanes of each pass over pieces."""
    seen, real = [], pieces._Pieces._pass

    def counted(self, *arguments):
        seen.append(self._leg.lanes.keys.size * self._count)
        return real(self, *arguments)

    monkeypatch.setattr(pieces._Pieces, "_pass", counted)
    return seen


@pytest.mark.parametrize(
    ("metrics", "rho", "more", "expected_passes"),
    [
        (MEANS, [0.5], {"warmup": 0}, 2),  # a run-up and one pass
        (MEANS, [0.9999], {"warmup": 0}, 3),  # the run-up does not do
        (MEANS, [0.3, 0.95, 0.999], {"warmup": 1001}, None),
        (["departure_autocorrelation", "departure_histogram"], [0.99], {"lags": [1, 40]}, None),
    ],
)
def test_pieces_give_the_serial_results(metrics, rho, more, expected_passes, passes, monkeypatch):
    def run():
        settings = {"replications": 7, "length": 200_003, "warmup": 64, **more}
        return mcq.run_sweep(queue, {"rho": rho}, metrics=metrics, **settings)

    serial = run()
    assert not passes
    monkeypatch.setattr(devices, "cores", lambda: 2)
    monkeypatch.setattr(spread, "_WORTH_A_COMPILE", 1 << 16)
    xr.testing.assert_allclose(run(), serial, rtol=1e-8, atol=1e-12)
    assert len(passes) == expected_passes if expected_passes else passes


def test_a_rendezvous_server_is_cut_too(passes, monkeypatch):
    def run():
        laws = {name: Exponential(mean=0.495) for name in ("phase1", "phase2")}
        model = mcq.Rendezvous(arrival=Exponential(mean=1), **laws)
        metrics = ["response", "departure_scv"]
        return mcq.simulate(model, metrics=metrics, replications=5, length=100_000, warmup=64)

    serial = run()
    monkeypatch.setattr(spread, "_WORTH_A_COMPILE", 1 << 16)
    xr.testing.assert_allclose(run(), serial, rtol=1e-8, atol=1e-12)
    assert passes


@given(st.lists(st.lists(st.integers(-9, 9), min_size=1, max_size=4), min_size=1, max_size=20))
def test_the_scan_finds_the_starts_of_a_plain_loop(steps):
    def through(work, piece):
        for change in piece:
            work = max(work + change, 0)
        return work

    true = [5.0]
    for piece in steps[:-1]:
        true.append(through(true[-1], piece))
    assumed = [5.0] + [work // 2 for work in true[1:]]
    given = assumed, [float(sum(piece)) for piece in steps], list(map(through, assumed, steps))
    found = pieces._true_starts(*(np.array(values)[None, :, None] for values in given))
    assert found.ravel().tolist() == true


def program(model, *metrics):
    return Structures(Settings(metrics=metrics)).point(model).structure.program


def test_only_the_kernel_itself_opts_in():
    @dataclass(frozen=True)
    class Wrapper:
        inner: QueueKernel

        def __getattr__(self, name):
            return getattr(self.inner, name)

    class Subclass(QueueKernel):
        pass

    plain = program(queue(0.5), "wait")
    assert pieces.can_cut(plain)
    assert not pieces.can_cut(replace(plain, kernel=Wrapper(plain.kernel)))
    assert not pieces.can_cut(replace(plain, kernel=Subclass(**vars(plain.kernel))))
    assert not pieces.can_cut(program(queue(0.5, servers=2), "wait"))
    for metric in ("number_pmf", "busy_period", "departure_dispersion_counts"):
        assert not pieces.can_cut(program(queue(0.5), metric))


@pytest.mark.parametrize(("servers", "least"), [(1, 64), (2, 32)])
def test_one_point_in_heavy_traffic_keeps_many_threads_busy(servers, least, monkeypatch):
    class Counted(Exception):
        pass

    def count_tiles(self, leg, report):
        if leg.lanes.carry is None and leg.shape.staggered:  # only starts the lanes
            return real(self, leg, report)
        raise Counted(len(threads.tiling(*leg.lanes.keys.shape, leg.shape)[0]))

    real = Machine.run
    monkeypatch.setattr(devices, "cores", lambda: 64)
    monkeypatch.setattr(Machine, "run", count_tiles)
    with pytest.raises(Counted) as tiles:
        mcq.simulate(queue(0.999, servers), metrics=MEANS)
    assert tiles.value.args[0] >= least


def test_a_busy_machine_or_a_short_stretch_keeps_the_usual_tiles():
    lanes = mcq.engine.lanes.Lanes(program(queue(0.5), "wait"), None, np.zeros((1, 128)))
    for blocks, share in ((10**7, 2), (10**7, 0.6), (1000, 64)):
        assert spread.on_threads(lanes, Shape(64), blocks, 1, share)[:2] == (Shape(64), 1)
