"""The program and the launches that a GPU gets, on the CPU. Each model's is in test_contract."""

import subprocess
import sys
import types
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from jax import lax

import mcq
from mcq.distributions import Exponential, LogNormal
from mcq.engine import compiler, devices, loops
from mcq.engine.gpu import call
from mcq.engine.gpu.graph import Graph, Unsuitable
from mcq.engine.gpu.scalars import interpret
from mcq.engine.tiles import Machine
from mcq.kernels import Table, Uniforms
from mcq.metrics import Ratio
from mcq.schema.grid import Grid
from mcq.schema.settings import Settings
from mcq.sweep import gpus, runner, schedule
from mcq.sweep.definition import Definition
from tests.support import command

pytestmark = pytest.mark.filterwarnings("ignore::mcq.errors.McqWarning")

# Each takes one lane's matrix (5, 4) and two indices, which may lie outside it.
FUNCTIONS = {
    "moves": lambda a, i: jnp.concatenate([a.T[::-1, 1::2], jnp.tile(a[:1, :2], (2, 1))]).ravel(),
    "pad": lambda a, i: lax.pad(a, a[0, 0], [(-1, 2, 1), (1, -2, 0)]),
    "reductions": lambda a, i: jnp.stack([a.sum(0), a.max(0), lax.cumsum(a, 0, True)[1]]),
    "argmin": lambda a, i: jnp.round(jnp.where(a > 1.5, np.nan, a)).argmin(0),
    "slice": lambda a, i: lax.dynamic_slice(a, (i[0], i[1]), (2, 3)),
    "update": lambda a, i: lax.dynamic_update_slice(a, -a[:2, :2], (i[0], i[1])),
    "gather": lambda a, i: a.at[i].get(mode="fill", fill_value=7),
    "load": lambda a, i: a.ravel().at[3 * i].get(mode="clip"),
    "batched": lambda a, i: jnp.take_along_axis(a[:, :2], i[None], 0, mode="clip"),
    "constants": lambda a, i: jnp.arange(40.0).at[7 * i].get(mode="clip") + a[np.array([3, 1]), 0],
    "scatter": lambda a, i: a.at[i, 1].add(a[0, :2]).at[i[0]].set(0),
    "cond": lambda a, i: lax.switch(i[0], [jnp.sin, jnp.abs, jnp.negative], a),
    "scan": lambda a, i: lax.scan(lambda c, x: (c * i[0] + x, c), a[0], a, reverse=True)[1],
}


@pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)
def test_scalars_give_what_jax_gives(function):
    random, lanes, graph = np.random.default_rng(1), 200, Graph()
    given = random.normal(size=(5, 4, lanes)).astype("f4"), random.integers(-7, 8, (2, lanes), "i4")
    trace = jax.make_jaxpr(function)(*(array[..., 0] for array in given))
    arguments = [graph.argument(i, a.shape[:-1], a.dtype) for i, a in enumerate(given)]
    (numbers,) = interpret(graph, trace, arguments)

    def both(*given):
        rows = graph.evaluate(
            numbers.ravel().tolist(), [a.reshape(-1, lanes) for a in given], lanes
        )
        return jnp.stack(rows).reshape(*numbers.shape, lanes), jax.vmap(function, -1, -1)(*given)

    np.testing.assert_allclose(*jax.jit(both)(*given), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    "function", [jnp.sort, lambda a: lax.while_loop(lambda a: a[0] < 9, jnp.exp, a)]
)
def test_what_has_no_scalar_form_is_refused(function):
    graph = Graph()
    with pytest.raises(Unsuitable):
        interpret(graph, jax.make_jaxpr(function)(jnp.ones(3)), [graph.argument(0, (3,), "f4")])


def test_a_scan_is_the_same_written_out():
    def run():
        return loops.scan(lambda c, x: (c + x[0] * x[1], {"c": c}), 1.0, (np.arange(4.0),) * 2)

    with loops.written_out(True):
        found = run()
    jax.tree.map(np.testing.assert_array_equal, found, run())


@pytest.fixture
def both_shapes(monkeypatch):
    """Runs a sweep in each shape, checks that they agree, and returns the GPU's machine."""

    def run(model, grid, lanes, **settings):
        expected, machine = mcq.run_sweep(model, grid, **settings), Machine("cpu", gpu_lanes=lanes)
        with monkeypatch.context() as patch:
            patch.setattr(runner, "Machine", lambda device: machine)
            found = mcq.run_sweep(model, grid, **settings)
        xr.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9)
        return machine

    return run


def queue(rho, servers=1, scv=1):
    arrival = LogNormal(mean=1 / rho / servers, scv=scv)
    return mcq.Queue(arrival=arrival, service=Exponential(mean=1), servers=servers)


def test_points_with_different_plans_fill_tiles_together(both_shapes):
    grid = {"rho": np.linspace(0.1, 0.8, 24), "servers": [2]}
    definition = Definition(queue, Grid.parse(grid), Settings(replications=16, length=6000))
    assert (
        len({b.plan for b in schedule.schedule(definition, schedule.prepare(definition), ())[1]})
        > 3
    )
    usage = both_shapes(
        queue, grid, 128, metrics="wait", replications=16, length=6000
    ).launcher.usage
    assert usage.filled >= 0.8 * usage.launched


def test_a_gpu_cuts_a_single_server_in_time(both_shapes):
    run = {"metrics": ["wait", "wait_quantile"], "replications": 4, "length": 70_001, "warmup": 33}
    usage = both_shapes(queue, {"rho": [0.99]}, 256, **run).launcher.usage
    assert usage.blocks < 70_001 / 32 / 4


@pytest.mark.slow
def test_a_short_loop_that_runs_out_of_rounds_is_run_again_without_a_bound(both_shapes):
    run = {"metrics": "number_pmf", "replications": 32, "length": 4096, "warmup": 64}
    assert both_shapes(queue, {"rho": [0.1], "scv": [20]}, 32, **run).launcher._need_open_loops


@dataclass(frozen=True)
class Looking:
    """Reads a table as wide as the tile and, if `looping`, halves a number until it is small."""

    looping: bool

    def init(self, params, draws):
        return 1.0

    def step(self, params, state, draws):
        state = state + params["table"][(draws["chance"] * 32).astype(np.int32)]
        if self.looping:
            state = lax.while_loop(
                lambda x: (x > 1).any(), lambda x: jnp.where(x > 1, x / 2, x), state
            )
        return state, {"state": state}


class Looker(mcq.Model):
    looping: int

    def inputs(self):
        return {"chance": Uniforms()}

    def kernel(self, setup):
        return Looking(bool(self.looping))

    def params(self, setup):
        return {"table": Table(np.arange(32.0))}

    def metrics(self, settings):
        return {"state": Ratio("state")}


def test_any_kernel_runs_and_only_a_suitable_one_in_scalars(both_shapes, monkeypatch):
    def noting(program, *arguments):
        step = real(program, *arguments)
        in_scalars[program.kernel.looping] = step.operations is not None
        return step

    real, in_scalars = call.best_step, {}
    monkeypatch.setattr(call, "best_step", noting)
    monkeypatch.setattr(compiler, "_compiled", type(compiler._compiled)())
    both_shapes(Looker, {"looping": [0, 1]}, 32, replications=40, length=1000, warmup=0)
    assert in_scalars == {False: True, True: False}


@pytest.mark.slow
def test_a_kernel_that_counts_on_lanes_in_step_gets_that(both_shapes):
    def shared_processor(rho):
        laws = {"arrival": Exponential(rate=rho), "service": Exponential(mean=1)}
        return mcq.RoundRobin(**laws, quantum=Exponential(mean=0.5))

    grid = {"rho": [0.4, 0.45, 0.5, 0.55]}
    both_shapes(shared_processor, grid, 64, metrics="response", replications=16, length=3000)


def test_a_gpu_tile_is_halved_when_memory_runs_out(both_shapes, monkeypatch):
    def small_device(build, program, shape, *rest):
        if shape.blocks and shape.lanes > 32:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return real(build, program, shape, *rest)

    real = compiler.once
    monkeypatch.setattr(compiler, "once", small_device)
    usage = both_shapes(
        Looker, {"looping": [0]}, 128, replications=128, length=99, warmup=0
    ).launcher.usage
    assert usage.launched == 32 * usage.blocks


@pytest.mark.parametrize(
    ("grid", "settings", "cores", "expected"),
    [
        ({"rho": [0.5, 0.9]}, {}, 2, "cpu"),
        ({"rho": [0.999]}, {}, 2, "gpu"),
        ({"rho": [0.99]}, {"precision": 0.001}, 2, "gpu"),
        ({"rho": [0.999], "servers": [2]}, {}, 8, "cpu"),  # few lanes, and a long way in series
        ({"rho": np.linspace(0.5, 0.6, 99), "servers": [2]}, {"length": 10**7}, 8, "gpu"),
    ],
)
def test_auto_takes_the_quicker_device_and_says_why(grid, settings, cores, expected, monkeypatch):
    card = types.SimpleNamespace(platform="gpu", device_kind="Some Card")
    seen = devices.survey()._replace(gpus=[card])
    monkeypatch.setattr(devices, "survey", lambda: seen)
    monkeypatch.setattr(devices, "cores", lambda: cores)
    definition = Definition(queue, Grid.parse(grid), Settings(metrics=("wait",), **settings))
    batches = schedule.schedule(definition, schedule.prepare(definition), ())[1]
    device, (notice,) = gpus.choose("auto", batches)
    assert device == expected
    assert notice.text.startswith(f"using the {expected.upper()}: by estimate")
    assert gpus.choose("gpu", batches) == ("gpu", [])


def test_a_plugin_that_fails_is_reported_with_its_reason(tmp_path):
    (tmp_path / "jax_plugins").mkdir()
    (tmp_path / "jax_plugins" / "broken.py").write_text(
        "def initialize():\n    raise RuntimeError('Unable to load cuDNN')"
    )
    script = (
        f"import sys; sys.path.append({str(tmp_path)!r})\n"
        "from mcq.engine import devices; from mcq.sweep import gpus\n"
        "print(gpus.choose('auto', [None]).notices[0].text)\n"
        "try: devices.find('gpu')\nexcept ValueError as error: print(error)"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert done.stdout.count("plugin failed: RuntimeError: Unable to load cuDNN.") == 2
    assert "Traceback" not in done.stderr


def test_the_check_of_devices_catches_a_wrong_program(monkeypatch, quick_compiles):
    monkeypatch.setattr("mcq.models.registry.built_in", lambda: ["slotted"])
    monkeypatch.setattr("mcq.validation.devices._TIMED_SECONDS", 0)
    done = command("devices", "--check")
    assert (done.status, done.out.count("agrees")) == (0, 1)
    assert f"jax {jax.__version__}" in done.out
    assert devices.survey().gpus or "runs on the CPU here" in done.out

    for key in [key for key in compiler._compiled if key.shape.blocks]:
        del compiler._compiled[key]
    monkeypatch.setattr(call, "_add_where", lambda counts, total, term: total + term)
    done = command("devices", "--check")
    assert (done.status, done.out.count("DIFFERS")) == (1, 1)
