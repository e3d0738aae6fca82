"""Functions in expressions, cases and `where`."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mcq
from mcq.distributions import Exponential
from mcq.schema.expressions import arithmetic, condition
from mcq.schema.grid import Grid
from mcq.sweep.config import read_config
from tests.support import command

SHORT = {"metrics": "wait", "replications": 128, "length": 2048}
CONFIG = """
[model]
kind = "queue"
arrival = { dist = "exponential", rate = "rho" }
service = { dist = "exponential", mean = "size" }
[grid]
rho = [0.2, 0.5, 0.8]
where = "rho * size < 1"
[[cases]]
name = "today"
size = 1.0
[[cases]]
name = "=slow"
size = 1.5
[run]
metrics = ["wait"]
replications = 128
length = 2048
"""


def model(rho, size):
    return mcq.Queue(arrival=Exponential(rate=rho), service=Exponential(mean=size))


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("sqrt(x) + exp(0) + log(x)", 3 + math.log(4)),
        ("ceil(x + 0.1) + floor(-0.5)", 4),
        ("ceil(0.1 * 3 * 10) + floor(0.7 / 0.1)", 10),
        ("min(x, 3, 9) * max(x, min)", 21),
        ("ceil(inf)", math.inf),
    ],
)
def test_functions(text, value):
    assert arithmetic(text).at({"x": 4, "min": 7}) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "holds"),
    [
        ("1 < x <= 4 and not x == 3", True),
        ("x > 4 or lambda != 0.3", False),
        ("lambda >= 0.1 * 3", True),
        ("law == 'in order' and sqrt(x) == 2", True),
    ],
)
def test_conditions(text, holds):
    assert condition(text).at({"x": 4, "lambda": 0.3, "law": "in order"}) is holds


@pytest.mark.parametrize(
    "text", ["x.real", "sqrt.__self__", "sqrt(x)(x)", "min(*x, 1)", "max(x, 1, key=exp)", "'a' * 9"]
)
def test_expressions_run_no_code(text):
    with pytest.raises(mcq.InputError):
        arithmetic(text)
    with pytest.raises(mcq.InputError):
        condition(f"{text} == 1")


@given(st.sets(st.integers(0, 11), min_size=1), st.sets(st.integers(0, 11), min_size=1))
def test_points_keep_their_identity_between_grids(first, second):
    axes = {"a": [0, 1, 2], "b": [0, 1, 2, 3]}
    old = Grid.parse(axes, where=lambda a, b: 4 * a + b in first)
    new = Grid.parse(dict(reversed(axes.items())), where=lambda a, b: 4 * a + b in second)
    assert [4 * p["a"] + p["b"] for p in Grid.from_record(old.record())] == sorted(first)
    for i, found in enumerate(new.locate(old, np.arange(old.size))):
        assert new.point(found) == old.point(i) if found >= 0 else old.point(i) not in list(new)


def test_cases_multiply_with_the_grid_and_extend(tmp_path):
    config, out = tmp_path / "cases.toml", tmp_path / "out.nc"
    config.write_text(CONFIG.replace("< 1", "< 0.6"))
    assert mcq.run_config(config, output=out).attrs["computed_points"] == 3
    config.write_text(CONFIG)
    assert mcq.run_config(config, output=out).attrs["computed_points"] == 2
    stored = mcq.load(out)
    assert stored["status"].values.tolist() == [["ok"] * 3, ["ok", "ok", "skipped"]]
    assert stored["size"].sel(case="=slow") == 1.5
    cases = [{"size": 1.0}, {"size": 1.5}]
    same = mcq.run_sweep(
        model,
        {"rho": [0.2, 0.5, 0.8]},
        cases=cases,
        where=lambda rho, size: rho * size < 1,
        **SHORT,
    )
    np.testing.assert_array_equal(same["wait"], stored["wait"])
    listed = mcq.run_sweep(model, [{"rho": 0.5, "size": 1.5}], **SHORT)
    assert listed["wait"].sel(case="rho=0.5 size=1.5") == stored["wait"].sel(case="=slow", rho=0.5)
    assert "'=slow" in command("show", out, "--csv", "-").out
    for old, new, words in [
        ("< 1", "< 0.6", "would discard"),
        ("size = 1.5", "size = 1.4", "size was 1.5 and is now 1.4"),
    ]:
        config.write_text(CONFIG.replace(old, new))
        assert words in command("run", config, "-o", out).err


def test_a_skipped_model_is_never_built_and_a_case_may_hold_a_law(tmp_path):
    (tmp_path / "room.toml").write_text("""
        cases = [{ law = { dist = "erlang", k = 2, mean = 1 } }]
        grid = { servers = [1, 3], room = [2, 4], where = "servers <= room" }
        [model]
        kind = "queue"
        arrival = { dist = "exponential", rate = 1 }
        service = "law"
        servers = "servers"
        capacity = "room"
    """)
    models = read_config(tmp_path / "room.toml").models()
    assert [(m.servers, m.capacity, m.service.k) for m in models] == [
        (1, 2, 2),
        (1, 4, 2),
        (3, 4, 2),
    ]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("size = 1.5", "room = 2", "cases[1]: has the keys ['room'] and the first case has"),
        ("=slow", "today", "cases[1].name: 'today' names two cases"),
        ("size = 1.5", "", "cases[1]: has no values"),
        ("size = 1.5", 'size = "2 * rho"', "cannot hold expressions"),
        ("[grid]", "[grid]\nsize = [1]", "grid.size: the cases set this name too"),
        ("size", "length", "cases.length: the result uses this name itself"),
        ("< 1", "< 0", "grid.where: 'rho * size < 0' holds at none of the 6 points"),
        (" < 1", "", "grid.where: 'rho * size' is not a comparison"),
        (" < 1", " = 1", "is not a comparison"),
        ("rho * size <", "roh <", "unknown name 'roh'. Did you mean 'rho'"),
        ('"size" }', '"min(size)" }', "give it two or more values"),
        ('"size" }', '"log(size - 1)" }', "has no real value"),
        ("[run]", '[run]\nwindows = ["10 / rho"]', "run.windows[0]: '10 / rho' is an expression"),
    ],
)
def test_bad_input(tmp_path, old, new, words):
    (tmp_path / "bad.toml").write_text(CONFIG.replace(old, new))
    done = command("run", tmp_path / "bad.toml")
    assert (done.status, done.out) == (2, "")
    assert words in done.err
