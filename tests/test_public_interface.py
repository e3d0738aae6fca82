"""What editors, type checkers and `help()` make of the public names."""

import ast
import inspect
import pydoc
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import mcq
from mcq.distributions import Exponential
from mcq.distributions.base import LAWS
from mcq.models.registry import built_in, model_class
from mcq.schema.keywords import SettingKeywords
from mcq.schema.settings import Settings

PROGRAM = """\
import numpy as np
import mcq
from mcq.distributions import Discrete, Exponential

law = Exponential(mean=1)
queue = mcq.Queue(arrival={"dist": "exponential", "rate": 0.5}, service=law, capacity=np.inf)
mcq.Tandem(arrival=law, stations=[{"service": law}, mcq.Queue(service=Discrete(values=[1, 2]))])
result = mcq.simulate(queue, metrics=["wait"], quantiles=np.array([0.5]), length=1e6)
mcq.plot.curves(result, "wait")
mcq.analytic.queues.mm1(0.5, 1)
mcq.simulte(queue)  # wrong
mcq.Queue(arival=law, service=law)  # wrong
mcq.simulate(queue, precison=0.01)  # wrong
mcq.plot.curve(result)  # wrong
Exponential(0.8)  # wrong
count: int = mcq.simulate(queue)  # wrong
"""


@pytest.mark.slow
def test_mypy_finds_the_mistakes_and_nothing_else(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    line = [sys.executable, "-m", "mypy", tmp_path / "program.py"]
    report = subprocess.run(line, capture_output=True, text=True, cwd=Path(__file__).parents[1])
    found = set(map(int, re.findall(r"program\.py:(\d+): error", report.stdout, re.MULTILINE)))
    wrong = {i for i, text in enumerate(PROGRAM.splitlines(), 1) if text.endswith("# wrong")}
    assert found == wrong, report.stdout


def test_importing_mcq_loads_no_large_library():
    code = "import sys, mcq; mcq.plot; print({'jax', 'pandas', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("spec", [*map(model_class, built_in()), *LAWS.values()])
def test_a_typed_constructor_names_every_field(spec):
    tree = ast.parse(textwrap.dedent(inspect.getsource(spec)))
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef) and node.name == "__init__" and not node.args.kwarg:
            assert {argument.arg for argument in node.args.kwonlyargs} == set(spec.model_fields)
    assert list(inspect.signature(spec).parameters) == list(spec.model_fields)


@pytest.mark.parametrize("name", ["simulate", "run_sweep", "littles_law"])
def test_the_settings_show_in_signatures(name):
    assert set(SettingKeywords.__annotations__) == set(Settings.model_fields)
    assert set(Settings.model_fields) < set(inspect.signature(getattr(mcq, name)).parameters)


def test_names_complete():
    assert {"curves", "figure"} <= set(dir(mcq.plot))
    assert "queues" in dir(mcq.analytic)
    assert all(getattr(mcq, name) is not None for name in dir(mcq))


def test_help_opens_with_the_parameters():
    lines = pydoc.plain(pydoc.render_doc(mcq.Queue)).splitlines()
    assert "service: law or trace of a service time" in " ".join(lines[:16])
    assert not any("model_validate" in line for line in lines)


def test_an_unnamed_parameter_gets_the_names_to_write():
    with pytest.raises(mcq.InputError, match=r"write mean=0\.8 or rate=0\.8"):
        Exponential(0.8)
    with pytest.raises(mcq.InputError, match="arrival=, service="):
        mcq.Queue(Exponential(rate=1))
