"""What every built-in model must satisfy. Each is tried at the first point of its starter config."""

import json
import pickle
import tomllib
from functools import partial

import jax
import numpy as np
import pytest

import mcq
from mcq.engine import devices
from mcq.engine.gpu import call
from mcq.engine.numbers import Numbers
from mcq.models.registry import built_in, model_class, parse_model
from mcq.schema.grid import Grid
from mcq.schema.settings import Settings
from mcq.solver.structure import Structures
from mcq.sweep import catalogue
from mcq.sweep.definition import Definition
from mcq.sweep.schedule import prepare
from mcq.validation.run import find_cases, kind_of, sensitivity

pytestmark = [
    pytest.mark.parametrize("kind", built_in()),
    pytest.mark.filterwarnings("ignore::mcq.errors.McqWarning"),
]
SHORT = {"replications": 64, "length": 512, "warmup": 256, "seed": 3}


def every_metric(model):
    return list(model.metrics(Settings()))


def test_the_starter_is_valid_at_every_point(kind):
    tables = tomllib.loads(catalogue.starter(kind))
    grid = Grid.parse(tables.get("grid", {}))
    points = prepare(Definition(tables["model"], grid, Settings(**tables.get("run", {}))))
    assert {point.model.kind for point in points} == {kind}


def test_it_is_described_and_exported(kind):
    model = catalogue.example(kind)
    assert getattr(mcq, type(model).__name__) is model_class(kind)
    assert all(field.description for field in type(model).model_fields.values())
    metrics = model.metrics(Settings())
    assert all(metric.about for metric in metrics.values())
    assert set(model.default_metrics) <= set(metrics)


def test_it_survives_json_and_a_trip_to_a_worker(kind):
    model = catalogue.example(kind)
    stored = model.model_dump_json()
    assert parse_model(json.loads(stored)).model_dump_json() == stored
    point = Structures(Settings(metrics=every_metric(model))).point(model)
    assert pickle.loads(pickle.dumps(point)).structure.program == point.structure.program


@pytest.mark.slow
def test_the_gpu_shape_gives_the_results_of_the_cpu_shape(kind, monkeypatch, quick_compiles):
    model = catalogue.example(kind)
    cpu = mcq.simulate(model, metrics=every_metric(model), **SHORT)
    monkeypatch.setattr(devices, "cpu_shape", lambda *_: devices.gpu_shape(1000, 64, None))
    gpu = mcq.simulate(model, metrics=every_metric(model), **SHORT)
    assert gpu.attrs["compiles"] >= 1
    for name in model.default_metrics:
        assert np.isfinite(cpu[name]).all(), name
        np.testing.assert_allclose(gpu[name], cpu[name], rtol=1e-6, atol=1e-9, err_msg=name)
    for name in every_metric(model):  # rounding in float32 can move a sample to the next bin
        np.testing.assert_allclose(gpu[name], cpu[name], rtol=1e-6, atol=5e-4, err_msg=name)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_gpu_program_lowers_for_cuda_and_rocm(kind, dtype):
    point = Structures(Settings(dtype=dtype)).point(catalogue.example(kind))
    program, stacked = point.structure.program, Numbers.stack([point.numbers], dtype)
    shape = devices.gpu_shape(point.structure.lane_bytes, 4096, 16 << 30)
    with jax.enable_x64(True):
        orders, flight = call.outline(program, shape, stacked.for_lanes(np.zeros(shape.lanes, int)))
        recipe = call.recipe(program, shape, list(map(bool, stacked.tables)), orders.numbers)
        advance = jax.jit(partial(call.advance, recipe))
        lowered = advance.trace(orders, flight).lower(lowering_platforms=("cuda", "rocm"))
    assert "xla_cpu" not in lowered.as_text()
    floats = {a.dtype for a in jax.tree.leaves(flight.gathered.carry.state) if a.dtype.kind == "f"}
    assert dtype == "float64" or np.dtype("float64") not in floats


def test_it_runs_in_time(kind):
    model = catalogue.example(kind)
    result = mcq.simulate(
        model, times=[0, 3 * model.step_time(), 50 * model.step_time()], replications=64
    )
    timed = [name for name in result.data_vars if f"{name}_se" in result]
    assert timed
    assert result["status"].item() == "ok"
    assert all(
        result[name].sizes["time"] == 3 and np.isfinite(result[name]).all() for name in timed
    )


@pytest.mark.slow
def test_validation_catches_an_error_of_one_percent(kind):
    marked = [case for case in find_cases() if case.rate and kind_of(case) == kind]
    assert marked
    assert all(caught for _, _, caught in sensitivity(marked[:1]))


@pytest.mark.gpu
def test_a_gpu_agrees_with_the_cpu(kind):
    if devices.find("auto")[0].platform == "cpu":
        pytest.skip("no GPU")
    model = catalogue.example(kind)
    cpu, gpu = (mcq.simulate(model, device=device, seed=3) for device in ("cpu", "gpu"))
    assert gpu.attrs["device"].startswith("gpu")
    for name in model.default_metrics:  # a GPU rounds its variates differently
        assert (abs(gpu[name] - cpu[name]) <= 7 * cpu[f"{name}_se"] + 1e-6).all(), name
