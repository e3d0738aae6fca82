"""What a run says before it starts, and what it does with a point that cannot start."""

import warnings

import numpy as np
import pytest

import mcq
from mcq.distributions import Exponential
from mcq.sweep import runner
from mcq.sweep.config import read_config
from mcq.sweep.progress import Progress

SHORT = {"metrics": "wait", "replications": 128, "length": 2048}


class Started(Exception):
    pass


class Unwilling(Progress):
    def running(self, *_):
        raise Started


def said_first(path, capsys):
    with warnings.catch_warnings(record=True) as caught, pytest.raises(Started):
        warnings.simplefilter("always")
        runner.run(read_config(path), progress=Unwilling())
    return "\n".join([*(str(warning.message) for warning in caught), capsys.readouterr().err])


def test_an_ordinary_run_announces_nothing(config, capsys):
    assert said_first(config(), capsys) == ""


def test_a_hopeless_point_is_announced(config, capsys):
    path = config(rho=[0.5, 0.999999])
    path.write_text(path.read_text().replace("length = 2048", ""))
    said = said_first(path, capsys)
    assert "at rho = 0.999999, the point will end not_converged" in said
    assert "0.5," not in said


def test_a_slow_point_is_announced(config, capsys):
    assert "the point alone will take about" in said_first(config(length=10**13), capsys)


def test_a_repeated_model_is_announced_if_streams_are_to_be_independent(config, capsys):
    path = config(rho=[0.125, 0.25, 0.75])
    text = path.read_text().replace('rate = "rho"', 'rate = "0.25 + rho % 0.5"')
    path.write_text(text)
    assert said_first(path, capsys) == ""
    path.write_text(text + "common_random_numbers = false")
    assert "at rho = 0.75, the model is the same as at rho = 0.25" in said_first(path, capsys)


def queue(mean):
    return mcq.Queue(arrival=Exponential(mean=mean), service=Exponential(mean=1))


@pytest.mark.parametrize(
    "hint",
    [
        *("kernel", "params", "step_time", "step_cost", "longest_stay"),
        *("instability", "relaxation", "pace", "doubts", "heavy_tails"),
    ],
)
def test_a_hint_that_raises_fails_its_point_alone(hint, monkeypatch, tmp_path):
    expected, real = mcq.run_sweep(queue, {"mean": [3, 4]}, **SHORT), getattr(mcq.Queue, hint)

    def broken(self, *arguments):
        return 1 / 0 if self.arrival.mean == 2 else real(self, *arguments)

    monkeypatch.setattr(mcq.Queue, hint, broken)
    with pytest.warns(mcq.McqWarning, match="failed: at mean = 2, .*ZeroDivisionError"):
        result = mcq.run_sweep(queue, {"mean": [2, 3, 4]}, output=tmp_path / "out.nc", **SHORT)
    assert result["status"].values.tolist() == ["failed", "ok", "ok"]
    np.testing.assert_allclose(result["wait"], [np.nan, *expected["wait"].values], rtol=1e-9)


def test_a_sweep_with_no_point_to_run_gives_the_reason(monkeypatch):
    monkeypatch.setattr(mcq.Queue, "step_time", lambda self: 1 / 0)
    with pytest.raises(mcq.RunError, match=r"no point can run.*ZeroDivisionError"):
        mcq.simulate(queue(2), **SHORT)
