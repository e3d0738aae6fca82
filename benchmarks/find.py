"""How long `mcq find` takes to staff 200 erlangs, and how often its ranges hold the truth."""

import argparse
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import mcq
from mcq.analytic import queues
from mcq.distributions import Exponential
from mcq.io.tables import aligned

_STAFFING = Path(__file__).parents[1] / "configs" / "staffing.toml"
_TARGET_SECONDS = 20


def _staffing() -> None:
    """The whole command in a new process, with nothing in the compile cache."""
    began = time.perf_counter()
    line = [sys.executable, "-m", "mcq", "find", str(_STAFFING)]
    done = subprocess.run(
        line, env=os.environ | {"MCQ_CACHE_DIR": ""}, capture_output=True, text=True, check=True
    )
    print(done.stdout, done.stderr.splitlines()[-1], sep="")
    print(
        f"The command took {time.perf_counter() - began:.1f} s; the target is {_TARGET_SECONDS} s."
    )


def _queue(rate: float, servers: int = 1) -> mcq.Model:
    return mcq.Queue(arrival=Exponential(rate=rate), service=Exponential(mean=1), servers=servers)


def _coverage(searches: int) -> None:
    """Against Erlang's formulas. The second target is missed by 1% with one server fewer."""
    close_call = 0.99 * queues.mmc(5, 1, 7).wait
    questions = {
        "highest rate, M/M/1": (_queue, "rate", 0.1, 2.0, "wait <= 4", 0.8),
        "fewest servers, close call": (
            lambda servers: _queue(5, servers),
            "servers",
            1,
            12,
            f"wait <= {close_call}",
            8,
        ),
    }
    rows = []
    for name, (model, vary, low, high, target, truth) in questions.items():
        answers = [
            mcq.find(model, vary=vary, low=low, high=high, target=target, seed=seed)  # type: ignore[arg-type]
            for seed in range(searches)
        ]
        held = sum(bool(a[f"{vary}_low"] <= truth <= a[f"{vary}_high"]) for a in answers)
        settled = sum(bool(answer["status"] == "ok") for answer in answers)
        rows.append([name, str(searches), str(held), str(settled)])
    print(aligned(["question", "searches", "hold the truth", "ok"], rows, ["question"]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--searches", type=int, default=40, help="for each row of the coverage")
    searches = parser.parse_args().searches
    warnings.simplefilter("ignore", mcq.McqWarning)
    _staffing()
    if searches:
        _coverage(searches)


if __name__ == "__main__":
    main()
