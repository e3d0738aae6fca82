"""What `mcq fit` offers for timestamps that depend on each other."""

import tomllib

import numpy as np
import pandas as pd
import pytest

import mcq
from mcq.arrivals import MMPP, Schedule, dispersion
from mcq.distributions import Exponential, Hyperexponential
from tests.support import command

pytestmark = pytest.mark.filterwarnings("ignore::mcq.errors.McqWarning")


def stamps(process, count, start="2024-03-04 00:00"):
    return pd.Timestamp(start) + pd.to_timedelta(mcq.sample(process, count).cumsum(), "min")


def offered(found):
    tables = (tomllib.loads(line)["arrival"] for line in found.process_lines.values())
    return {t["dist"]: mcq.Queue(arrival=t, service=Exponential(mean=1)).arrival for t in tables}


def test_bursts_get_an_mmpp_with_their_dispersion_and_a_trace(tmp_path):
    source = MMPP(rates=[5, 0.5], switching=[[0, 0.08], [0.02, 0]])
    file = tmp_path / "calls.csv"
    pd.DataFrame({"called": stamps(source, 20_000)}).to_csv(file, index=False)
    found = offered(mcq.fit(file, unit="min"))
    assert list(found) == ["mmpp", "trace"]
    assert found["mmpp"].mean == pytest.approx(found["trace"].mean, rel=1e-3)
    # The index in the longest of these windows is measured to about 10%.
    windows = [2, 20, 100]
    assert dispersion(found["mmpp"], windows) == pytest.approx(dispersion(source, windows), rel=0.2)
    assert found["mmpp"].rates == pytest.approx(source.rates, rel=0.3)
    out = command("fit", file).out
    assert 'dist = "mmpp"' in out and 'dist = "trace"' in out


def test_a_daily_pattern_gets_the_rate_of_each_hour_from_midnight():
    rates = np.zeros(24)
    rates[9:17] = [1, 3, 4, 2, 1, 2, 3, 1]
    times = stamps(Schedule(rates=rates, durations=60), 14_000)
    found = offered(mcq.fit(times[times.day_of_week < 5].to_numpy(), unit="min", closed="skip"))
    assert found["schedule"].period == 1440
    assert (np.abs(found["schedule"].rates - rates) <= 4.5 * np.sqrt(rates / 60 / 9)).all()


@pytest.mark.parametrize("law", [Exponential(mean=1), Hyperexponential(mean=1, scv=5)])
def test_independent_gaps_get_no_process(law):
    assert not mcq.fit(stamps(law, 6000).to_numpy()).process_lines
