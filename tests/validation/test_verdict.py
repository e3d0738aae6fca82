from dataclasses import replace

import pandas as pd
import pytest

from mcq.models.case import CLASSICAL, SOURCES, Case, Printed, Reference
from mcq.validation import run
from tests.support import command

MODEL = {
    "kind": "queue",
    "arrival": {"dist": "exponential", "rate": 0.5},
    "service": {"dist": "exponential", "mean": 1},
}
CASE = Case(CLASSICAL, "small", MODEL, run={"metrics": ["wait"]}, rate="arrival")


@pytest.mark.parametrize(
    ("case", "verdict"),
    [
        (CASE, "pass"),
        (run.with_error(CASE), "FAIL: disagrees"),
        (
            replace(CASE, run={"metrics": ["wait"], "replications": 16, "length": 64}),
            "FAIL: too imprecise",
        ),
        (replace(CASE, printed=[Printed("wait", {}, 1.1, 0.01)]), "FAIL: differs from print"),
        (replace(CASE, printed=[Printed("wait", {}, 1.1, 0.01, misprint="a slip")]), "pass"),
    ],
)
def test_verdicts(case, verdict):
    assert run.run_cases([case])["verdict"].tolist() == [verdict]


def test_a_figure_that_matches_no_value_is_an_error():
    with pytest.raises(LookupError):
        run.run_cases([replace(CASE, references=[Reference("wait", {"rho": 1}, 1, 0.1)])])


def test_no_theory_reaches_an_estimate():
    assert run.simulate_case(CASE)["wait_estimator"] == "plain"


def test_every_source_has_cases_with_their_own_names():
    cases = run.find_cases()
    assert {case.source for case in cases} == set(SOURCES)
    assert len({case.name for case in cases}) == len(cases)


def test_the_command_reports_and_fails(tmp_path, monkeypatch):
    monkeypatch.setattr(run, "find_cases", lambda name: [run.with_error(CASE)])
    done = command("validate", "--report", tmp_path / "report")
    assert done.status == 1
    assert "1 FAILED" in done.out
    assert len(pd.read_csv(tmp_path / "report" / "validation.csv")) == 1
    assert len(list((tmp_path / "report").glob("*.png"))) == 1
    assert command("validate", "--report", tmp_path / "report").status == 2
