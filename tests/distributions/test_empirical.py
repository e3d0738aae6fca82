import hashlib
import json
import os
import pickle
import shutil
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import mcq
from mcq.data import cache
from mcq.distributions import Empirical, measured
from mcq.distributions.base import parse_law
from mcq.sweep.config import read_config
from tests.support import assert_agrees

VALUES = np.array([0.5, 0.1, 2.25, 0.1, 0, 1.3])
CONFIG = """
[model]
kind = "queue"
arrival = { dist = "exponential", rate = "rate" }
service = { dist = "empirical", file = "times.csv", column = "which" }
[grid]
rate = [0.2, 0.4, 0.6]
which = ["a", "b"]
[run]
metrics = ["wait"]
variance_reduction = false
replications = 128
length = 20000
"""


def sha256(values):
    return hashlib.sha256(np.array(values, "<f8").tobytes()).hexdigest()


def write(path, values=VALUES):
    path.write_text("a,b\n" + "".join(f"{v},{v / 2}\n" for v in values))


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "study").mkdir()
    write(folder / "times.csv")
    (folder / "run.toml").write_text(CONFIG)
    return folder


def dumps(folder):
    return [model.model_dump_json() for model in read_config(folder / "run.toml").models()]


def test_each_value_is_equally_likely():
    values, counts = np.unique(mcq.sample(Empirical(values=VALUES), 600_000), return_counts=True)
    assert values.tolist() == [0, 0.1, 0.5, 1.3, 2.25]
    assert stats.chisquare(counts, np.array([1, 2, 1, 1, 1]) * 100_000).pvalue > 1e-4


def test_a_mean_rescales_the_values():
    law, scaled = Empirical(values=VALUES, rate=0.25), VALUES * 4 / VALUES.mean()
    assert (law.mean, law.variance, law.moment(3), law.laplace(0.3)) == pytest.approx(
        (4, scaled.var(), (scaled**3).mean(), np.exp(-0.3 * scaled).mean())
    )
    np.testing.assert_allclose(np.unique(mcq.sample(law, 1000)), np.unique(scaled))
    assert parse_law(json.loads(law.model_dump_json())) == law != Empirical(values=VALUES)


def test_many_values():
    x = np.append(np.random.default_rng(0).lognormal(0, 2, 200_000), [0, 0, 1e7])
    law = Empirical(values=x)
    s = np.array([0, 1e-9, 0.5, 300, 1e-3 + 2j, 4j, 1 + 80j])
    exact = [np.exp(-one * x).mean() for one in s]
    np.testing.assert_allclose(law.laplace(s), exact, rtol=0, atol=1e-13)
    assert law.laplace(0.5) == pytest.approx(exact[2].real, rel=1e-13)
    assert stats.ks_2samp(mcq.sample(law, 100_000), x).pvalue > 1e-4
    assert len(law.model_dump_json()) < 200
    assert parse_law(json.loads(law.model_dump_json())) == law
    assert len(pickle.dumps([law, Empirical(values=x, mean=1)])) < 1.1 * x.nbytes


def test_a_sweep_stores_the_hashes_and_notices_other_data(folder):
    result = mcq.run_config(folder / "run.toml", output=folder / "out.nc")
    assert_agrees(result, "wait")
    load = 0.6 * VALUES.mean()
    wait = 0.6 * (VALUES**2).mean() / 2 / (1 - load)
    assert result["wait_exact"].sel(rate=0.6, which="a").item() == pytest.approx(wait)
    assert json.loads(mcq.load(folder / "out.nc").attrs["data"]) == [
        {"file": "times.csv", "column": "a", "sha256": sha256(VALUES)},
        {"file": "times.csv", "column": "b", "sha256": sha256(VALUES / 2)},
    ]
    write(folder / "times.csv", VALUES[:-1])
    with pytest.raises(mcq.InputError, match="data file"):
        mcq.run_config(folder / "run.toml", output=folder / "out.nc")


@pytest.mark.parametrize("tick", [0, 10**12], ids=["old file", "fresh file"])
def test_a_file_is_read_once_until_it_changes(folder, monkeypatch, tick):
    reads, read = [], measured.read
    monkeypatch.setattr(measured, "read", lambda *given: reads.append(1) or read(*given))
    monkeypatch.setattr(cache, "_TICK_NS", tick)
    before, status = dumps(folder), (folder / "times.csv").stat()
    assert len(reads) == 2  # once a column
    write(folder / "times.csv", VALUES[::-1])  # of the same size
    os.utime(folder / "times.csv", ns=(status.st_atime_ns, status.st_mtime_ns - (not tick)))
    assert not set(dumps(folder)) & set(before)


def test_moving_the_folder_changes_nothing(folder):
    before = dumps(folder), Empirical(file=folder / "times.csv", column="a").model_dump_json()
    moved = folder.rename(folder.with_name("moved"))
    assert before == (
        dumps(moved),
        Empirical(file=moved / "times.csv", column="a").model_dump_json(),
    )


def test_a_dump_parses_back_if_the_data_are_the_same(folder, monkeypatch):
    law = Empirical(file=folder / "times.csv", column="a")
    table = json.loads(law.model_dump_json())
    assert parse_law(table) == law
    monkeypatch.chdir(folder)
    assert parse_law(table).model_dump() == table
    write(folder / "times.csv", [3, 1, 2])
    with pytest.raises(mcq.InputError, match=f"sha256: .*{sha256([3, 1, 2])}"):
        parse_law(table)


def test_a_pickle_needs_no_file(folder):
    pickled = pickle.dumps(read_config(folder / "run.toml").models()[0])
    shutil.rmtree(folder)
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer).service.moment(2))"
    done = subprocess.run(
        [sys.executable, "-c", code], input=pickled, capture_output=True, check=True
    )
    assert float(done.stdout) == pytest.approx((VALUES**2).mean())


def test_the_values_are_a_frozen_copy():
    x = VALUES.copy()
    law = Empirical(values=x)
    x[0] = 9
    assert law.values[0] == 0.5 and not law.values.flags.writeable


def test_correlated_data_are_reported(folder):
    write(folder / "times.csv", 2 + np.sin(np.arange(300) / 5))
    with pytest.warns(mcq.McqWarning, match=r"times\.csv: .*autocorrelated"):
        Empirical(file=folder / "times.csv", column="a")


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ({}, "add `file`"),
        ({"values": []}, "values: .*flat list"),
        ({"values": [1, -1]}, r"values\[1\]: -1 is negative"),
        ({"values": [1, None]}, r"values\[1\]: None"),
        ({"values": [0, 0], "mean": 1}, "all zero"),
        ({"values": [1], "column": "a"}, "column: .*add `file`"),
        ({"values": [1], "file": "times.csv"}, "both"),
        ({"sha256": "ab"}, "give them again"),
        ({"file": "time.csv"}, r"no such file.*times\.csv"),
        ({"file": "times.csv", "column": "c"}, "Its columns: 'a', 'b'"),
        ({"file": "times.csv", "decimal": "dot"}, "decimal: 'dot'"),
    ],
)
def test_bad_input(folder, monkeypatch, given, said):
    monkeypatch.chdir(folder)
    with pytest.raises(mcq.InputError, match=said):
        Empirical(**given)
