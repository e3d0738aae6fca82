import sys
import threading

import numpy as np
import pytest

import mcq
from mcq.distributions import Exponential
from mcq.engine import compiler, cores, fusion


def queue(servers):
    return mcq.Queue(arrival=Exponential(mean=2), service=Exponential(mean=1), servers=servers)


def test_distinct_structures_compile_side_by_side(monkeypatch):
    both_begun, real = threading.Barrier(2), compiler._compile

    def meeting(*arguments):
        both_begun.wait(60)
        return real(*arguments)

    monkeypatch.setattr(compiler, "_compile", meeting)
    monkeypatch.setattr(compiler, "_compiled", type(compiler._compiled)())
    result = mcq.run_sweep(queue, {"servers": [1, 2]}, metrics="utilization", length=2048)
    assert result.attrs["compiles"] == 2
    assert result.attrs["compile_seconds"] < result.attrs["seconds"]


@pytest.mark.parametrize(
    "breakage",
    [
        lambda patch: patch.setitem(sys.modules, "jax.experimental.xla_metadata", None),
        lambda patch: patch.setattr("jax.extend.core.jaxprs_in_params", lambda: ()),
    ],
    ids=["missing", "changed"],
)
def test_a_jax_that_cannot_stage_gives_one_warning_and_the_same_results(breakage, monkeypatch):
    def run():
        return mcq.simulate(queue(1), metrics="utilization", length=2048)["utilization"]

    expected = run()
    breakage(monkeypatch)
    monkeypatch.setattr(compiler, "_compiled", type(compiler._compiled)())
    monkeypatch.setattr(fusion, "_can_stage", fusion.cache(fusion._can_stage.__wrapped__))
    with pytest.warns(mcq.McqWarning, match="lacks a feature") as caught:
        found = run()
    assert len(caught) == 1
    np.testing.assert_allclose(found, expected, rtol=1e-9)


V1 = "cpu,cpuacct/{}/cpu.cfs_{}_us"


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/a/b", {"a/cpu.max": "400000 100000", "a/b/cpu.max": "800000 100000"}, 4),
        ("0::/", {"cpu.max": "1000 100000"}, 1),
        ("0::/", {"cpu.max": "9900000 100000"}, 64),
        ("3:cpu,cpuacct:/a", {V1.format("a", "quota"): "2", V1.format("a", "period"): "1"}, 2),
        ("3:cpu,cpuacct:/x", {V1.format(".", "quota"): "5", V1.format(".", "period"): "1"}, 5),
        ("3:cpu,cpuacct:/a", {V1.format("a", "quota"): "-1", V1.format("a", "period"): "1"}, 64),
        ("nonsense", {"cpu.max": ""}, 64),
    ],
)
def test_cores_stay_within_a_quota(membership, files, expected, tmp_path, monkeypatch):
    for name, text in {**files, "own": membership}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(cores, "_CONTROL_GROUPS", tmp_path)
    monkeypatch.setattr(cores, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    assert cores.cores() == expected
