import codecs
import os

import pytest

import mcq
from mcq.engine import devices
from mcq.sweep.config import read_config
from tests.support import command, process

GOOD = """# Größe der Warteschlange
[model]
kind = "queue"
arrival = { dist = "exponential", rate = "rho" }
service = { dist = "gamma", mean = 1, scv = 2 }
[grid]
rho = [0.3, 0.5]
[run]
seed = 1
"""

BAD = [
    ("service =", "servise =", "model.servise: unknown key 'servise'. Did you mean 'service'"),
    ('"queue"', '"qeueu"', "model.kind: unknown kind 'qeueu'. Did you mean 'queue'"),
    ('"gamma"', '"gama"', "model.service.dist: unknown law 'gama'. Did you mean 'gamma'"),
    ("[run]", "[runs]", "unknown table 'runs'. Did you mean 'run'"),
    ("seed", "sead", "run.sead: unknown key 'sead'. Did you mean 'seed'"),
    ("mean = 1", "mean = -1", "model.service.mean: -1 is not allowed: it must be greater than 0"),
    ("mean = 1", "mean = nan", "model.service.mean: nan is not allowed"),
    ("mean = 1", "mean = true", "model.service.mean: true is not a number"),
    ("mean = 1", "mean = 2020-01-01", "model.service.mean"),
    ("mean = 1,", "", "model.service: has no mean; add `mean` or `rate`"),
    (", scv = 2", "", "model.service.scv: is missing"),
    ("arrival =", "# arrival =", "model.arrival: is missing"),
    ("mean = 1", "mean = 1, rate = 2", "model.service: has both mean (1) and rate (2)"),
    ('"rho" }', '"rh0" }', "model.arrival.rate: in 'rh0', unknown name 'rh0'. Did you mean 'rho'"),
    ('"rho" }', '"open(rho)" }', "calls an unknown function 'open'"),
    ('"rho" }', '"rho.real" }', "is not plain arithmetic"),
    ('"rho" }', '"rho ^ 2" }', "is not plain arithmetic"),
    (
        '"rho" }',
        '"1 / (rho - 0.5) ** 2" }',
        "divides by zero; change it or the grid. (At rho = 0.5.)",
    ),
    ('"rho" }', '"9 ** 9 ** 9" }', "too large a number"),
    ('"rho" }', '"(-rho) ** 0.5" }', "no real value"),
    ('"rho" }', f'"{"-" * 400}rho" }}', "nests over 50"),
    ("[grid]", "servers = 2.5\n[grid]", "model.servers: 2.5 is not a whole number"),
    ("[grid]", "servers = 3\ncapacity = 2\n[grid]", "model.capacity: 2 is below servers"),
    ("[grid]", "servers = 1_000_000\n[grid]", "over the limit"),
    ("[0.3, 0.5]", "[0.3 0.5]", "line 7, 'rho = [0.3 0.5]', is not valid TOML"),
    ('"queue"', "“queue”", "use straight quotes"),
    ("[0.3, 0.5]", "[" * 5000 + "]" * 5000, "too deeply"),
    ("seed", ".".join("a" * 100_000), "over 32 parts"),
    ("[0.3, 0.5]", "[]", "grid.rho: is empty"),
    ("[0.3, 0.5]", "[0.3, 0.3]", "grid.rho: holds 0.3 twice"),
    ("[0.3, 0.5]", "[0.3, nan]", "grid.rho: nan is not a number"),
    ("[0.3, 0.5]", "{ start = 0.1, stop = 0.9 }", "grid.rho: give either `num` or `step`"),
    (
        "[0.3, 0.5]",
        "{ start = 0.1, stop = 0.9, num = 1_000_000_000_000 }",
        "over the limit of 1,000,000",
    ),
    ("rho", "wait", "grid.wait: the result uses this name itself"),
    ("seed = 1", "precision = 0.01\nlength = 100", "run.precision: 0.01 chooses the length itself"),
    ("seed = 1", "precision = 0", "run.precision: 0 is not allowed"),
    ("seed = 1", "replications = 1", "run.replications: 1 gives no interval"),
    ("seed = 1", "quantiles = [0.5, 1.0]", "run.quantiles[1]: 1.0 is not allowed"),
    (
        "seed = 1",
        'metrics = ["wiat"]',
        "run.metrics: unknown metric 'wiat'. Did you mean 'wait'? Choose from: wait,",
    ),
    ("seed = 1", "times = [1, -1]", "run.times[1]: -1 is not allowed"),
    ("seed = 1", 'times = [1]\nmetrics = ["wait"]', "unknown transient metric 'wait'"),
    ("seed = 1", "times = [1e15]", "run.times: reaching 1e+15"),
    ("seed = 1", 'warmup = "long"', "run.warmup: 'long' is not allowed"),
    (
        "seed = 1",
        'replications = 1_000_000\nmetrics = ["wait_quantile"]',
        "run.replications: 1,000,000 need",
    ),
    (GOOD, "", "is empty"),
    (GOOD, "[run]\nseed = 1", "has no [model] table"),
]


@pytest.mark.parametrize(("old", "new", "words"), BAD, ids=[words[:40] for _, _, words in BAD])
def test_bad_input_is_named_and_leaves_nothing(tmp_path, old, new, words):
    (tmp_path / "bad.toml").write_text(GOOD.replace(old, new), encoding="utf-8")
    done = command("run", tmp_path / "bad.toml", "-o", tmp_path / "out.nc")
    assert (done.status, done.out) == (2, "")
    assert words in done.err
    assert len(done.err) < 700
    assert [path.name for path in tmp_path.iterdir()] == ["bad.toml"]


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + GOOD.encode(),
        GOOD.replace("\n", "\r\n").encode(),
        GOOD.replace("\n", "\r").encode(),
        GOOD.encode("utf-16"),
        GOOD.encode("utf-16-be"),
        GOOD.encode("cp1252"),
        GOOD.replace("exponential", "Exponential")
        .replace("kind", "Kind")
        .replace("[model]", "[MODEL]")
        .encode(),
        GOOD.replace("rho", "lambda").encode(),
    ],
)
def test_a_config_reads_the_same_however_it_was_saved(tmp_path, content):
    (tmp_path / "clean.toml").write_text(GOOD, encoding="utf-8")
    (tmp_path / "other.toml").write_bytes(content)
    assert (
        read_config(tmp_path / "other.toml").models()
        == read_config(tmp_path / "clean.toml").models()
    )


def test_outputs_are_checked_before_the_run(tmp_path):
    good = tmp_path / "good.toml"
    good.write_text(GOOD, encoding="utf-8")
    (tmp_path / "mine.png").write_text("mine")
    for options, words in [
        (("-o", tmp_path / "absent" / "out.nc"), "does not exist"),
        (("-o", good / "out.nc"), "does not exist"),
        (("-o", tmp_path), "is a folder"),
        (("-o", good, "--force"), "is also the config"),
        (("--plot", tmp_path / "mine.png"), "--force"),
        (("--plot", tmp_path / "figure.gif"), ".png, .svg or .pdf"),
        (("--device", "tpu"), "unknown device"),
    ]:
        done = command("run", good, *options)
        assert done.status == 2
        assert words in done.err
        assert "Running" not in done.err


def test_an_absent_gpu_is_an_error(tmp_path):
    if devices.find("auto")[0].platform != "cpu":
        pytest.skip("there is a GPU")
    (tmp_path / "good.toml").write_text(GOOD, encoding="utf-8")
    done = command("run", tmp_path / "good.toml", "--device", "gpu")
    assert done.status == 2
    assert "no GPU" in done.err


def test_csv_on_standard_output_is_utf8_under_any_console_encoding(tmp_path):
    law = {"dist": "exponential", "mean": 1}
    model = {"kind": "queue", "arrival": {"dist": "exponential", "rate": "ρ"}, "service": law}
    with pytest.warns(mcq.McqWarning, match="unstable"):  # so that nothing need be simulated
        mcq.run_sweep(model, {"ρ": [2]}, output=tmp_path / "out.nc")
    console = os.environ | {"PYTHONIOENCODING": "cp1252"}
    shown = process("show", tmp_path / "out.nc", "--csv", "-", env=console, encoding="utf-8")
    assert shown.stdout.startswith("ρ,")
