import json
import os
import subprocess
import sys
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import mcq
from mcq.distributions import Deterministic, Exponential, Gamma, Uniform
from mcq.engine import compiler, devices, threads
from mcq.engine.driver import Shape
from mcq.kernels import Count, OneOf
from mcq.metrics import Ratio, number_metrics
from mcq.sweep import schedule
from tests.support import assert_agrees

MODEL = {
    "kind": "queue",
    "arrival": {"dist": "exponential", "rate": "rho"},
    "service": {"dist": "gamma", "mean": 1, "scv": "scv"},
}
GRID = {"rho": [0.3, 0.31, 0.32, 0.8], "scv": [0.5, 0.6, 0.7, 0.8, 0.9, 2]}
RUN = {"metrics": ["wait", "wait_quantile"], "replications": 48, "length": 12_000, "seed": 9}


def sweep(grid=GRID, **more):
    return mcq.run_sweep(MODEL, grid, **{**RUN, **more})


def assert_same(a, b):
    xr.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-14)


@pytest.fixture(scope="module")
def usual():
    return sweep()


def test_a_sweep_compiles_once_per_structure():
    def model(rho, servers):
        return mcq.Queue(
            arrival=Uniform(low=0, high=2 / rho), service=Deterministic(mean=1), servers=servers
        )

    before = compiler.TALLY.count
    result = mcq.run_sweep(
        model,
        {"rho": np.linspace(0.3, 0.9, 7), "servers": [1, 2]},
        metrics="utilization",
        length=4096,
    )
    assert compiler.TALLY.count - before == result.attrs["compiles"] == 2


@pytest.mark.parametrize("shape", [Shape(16), Shape(1024, fuse=False)], ids=str)
def test_results_do_not_depend_on_the_tile(usual, shape, monkeypatch):
    monkeypatch.setattr(devices, "cpu_shape", lambda *_: shape)
    monkeypatch.setattr(threads, "_FIRST_CALL", 1)
    assert_same(sweep(), usual)


def test_sharing_draws_changes_nothing(monkeypatch):
    usual = sweep(metrics=["wait", "loss"])
    monkeypatch.setattr(schedule, "_SHARING_WORK", 0)
    shared = sweep(metrics=["wait", "loss"])
    assert any(key[1].copies > 1 for key in compiler._compiled)
    assert_same(shared, usual)


@pytest.mark.parametrize("common", [True, False])
def test_a_point_does_not_depend_on_the_rest_of_the_grid(common):
    part = {"scv": [2, 0.5], "rho": [0.8, 0.3]}
    whole = sweep(common_random_numbers=common)
    assert_same(
        sweep(part, common_random_numbers=common).transpose("rho", "scv", ...), whole.sel(part)
    )


def test_tiles_are_halved_when_memory_runs_out(usual, monkeypatch):
    real, widths = compiler.compiled, set()

    def small_device(program, shape, *rest):
        widths.add(shape.lanes)
        if shape.lanes > 16:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return real(program, shape, *rest)

    monkeypatch.setattr(compiler, "compiled", small_device)
    assert_same(sweep(), usual)
    assert {64, 32, 16} <= widths


@pytest.mark.slow
def test_tiles_spread_over_several_devices(usual, tmp_path):
    script = f"""
import json, mcq
from mcq.engine import compiler
mcq.run_sweep({MODEL!r}, {GRID!r}, output={str(tmp_path / "out.nc")!r}, **{RUN!r})
print(json.dumps(sorted({{key[2].id for key in compiler._compiled}})))
"""
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": "3"}
    done = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True, check=True
    )
    assert json.loads(done.stdout) == [0, 1, 2]
    assert_same(mcq.load(tmp_path / "out.nc"), usual)


def test_a_gpu_tile_is_sized_to_its_memory():
    small, large = (devices.gpu_shape(50_000, 10**6, memory) for memory in (2 << 30, 64 << 30))
    assert small.lanes * 50_000 < 1 << 30
    assert large.lanes > small.lanes
    assert devices.gpu_shape(100, 1000, None).lanes == 1024


@given(
    st.integers(1, 40),
    st.integers(2, 70),
    st.sampled_from([Shape(16), Shape(128), Shape(64, copies=4)]),
)
def test_every_lane_has_a_place(points, replications, shape):
    cut, places = threads.tiling(points, replications, shape)
    assert (cut.ravel()[places].ravel() == np.arange(points * replications)).all()
    if shape.copies > 1:
        numbers = (cut % replications).reshape(len(cut), shape.copies, -1)
        assert (numbers == numbers[:, :1]).all()


def test_a_run_changes_no_jax_setting():
    before = dict(jax.config.values), os.environ.get("XLA_FLAGS")
    sweep()
    assert (dict(jax.config.values), os.environ.get("XLA_FLAGS")) == before
    assert jnp.zeros(1).dtype == np.float32


@dataclass(frozen=True)
class Watching:
    room: int

    def init(self, params, draws):
        return 0.0

    def step(self, params, state, draws):
        half = draws["apart"][0] < np.log(2)
        return state, {
            **draws,
            "half": half,
            "count": half,
            "overflow": params["needs"] > self.room,
        }


LAWS = [Exponential(mean=1), Deterministic(mean=2), Gamma(mean=3, scv=2), Exponential(mean=4)]


class Watcher(mcq.Model):
    needs: Count = 1

    def inputs(self):
        return {"apart": LAWS, "shared": OneOf(LAWS)}

    def kernel(self, setup):
        return Watching(min(setup.room, 4))

    def params(self, setup):
        return {"needs": self.needs}

    def metrics(self, settings):
        return {name: Ratio(name, dims=("row",)) for name in ("apart", "shared")}


def test_rows_of_laws_uneven_lanes_and_overflow():
    with pytest.warns(mcq.McqWarning, match="overflow: at needs = 5"):
        result = mcq.run_sweep(
            Watcher, {"needs": [1, 3, 5]}, length=5000, replications=64, variance_reduction=False
        )
    assert result["status"].values.tolist() == ["ok", "ok", "overflow"]
    assert np.isnan(result["apart"][2]).all()
    assert 5000 <= result["length"][0] < 5400
    for name in ("apart", "shared"):
        assert (
            abs(result[name][:2] - np.arange(1, 5)) <= 4.5 * result[f"{name}_se"][:2] + 1e-12
        ).all()
        assert (result[f"{name}_se"][:2] < 0.01).all()


@dataclass(frozen=True)
class Alternating:
    """Has period two, and a parameter that only an unread observation uses."""

    def init(self, params, draws):
        return 0

    def step(self, params, phase, draws):
        return 1 - phase, {"phase": phase, "time": 1.0, "unread": params["spare"] * draws["spare"]}


class Alternator(mcq.Model):
    def inputs(self):
        return {"spare": Exponential(mean=1)}

    def kernel(self, setup):
        return Alternating()

    def params(self, setup):
        return {"spare": 2.0}

    def metrics(self, settings):
        return number_metrics(settings, "phase")


def test_a_periodic_kernel_with_unread_parts_gets_an_honest_distribution():
    result = mcq.simulate(Alternator(), metrics="number_pmf", levels=2, length=4096, warmup=0)
    assert_agrees(result, "number_pmf", [0.5, 0.5])
