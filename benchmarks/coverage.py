"""How often nominal 95% intervals hold the truth: python -m benchmarks.coverage [NAME ...]"""

import argparse
import json
import sys
import warnings
from typing import Any, NamedTuple

import numpy as np

import mcq
from benchmarks.coverage_cases import Case, cases
from mcq.io.tables import aligned
from mcq.models.registry import model_class

MOST_SILENT_MISSES = 0.07
ORDINARY_COVERAGE = (0.93, 0.97)
MOST_ORDINARY_NOTES = 0.01
MODES: dict[str, dict[str, Any]] = {
    "default": {},
    "plain": {"variance_reduction": False},
    "no warm-up": {"variance_reduction": False, "warmup": 0, "replications": 2048, "length": 2048},
}


class Shares(NamedTuple):
    """Of some independent runs."""

    covered: float
    noted: float
    silently_wrong: float  # `ok`, without a note, and the interval misses the truth


def experiments(case: Case, count: int, **settings: Any) -> Shares:
    """The runs do not know the exact value, so no guard can lean on it."""

    class Experiment(model_class(case.model.kind)):  # type: ignore[misc]
        experiment: int  # gives each run its own streams

        def theory(self, *_: Any) -> tuple[()]:
            return ()

        transient_theory = process_theory = timed_theory = theory

    fields = json.loads(case.model.model_dump_json())
    del fields["kind"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mcq.McqWarning)
        truth = case.true_value()
        result = mcq.run_sweep(
            lambda experiment: Experiment(experiment=experiment, **fields),
            {"experiment": range(count)},
            **{"metrics": case.metric, "common_random_numbers": False, **case.run, **settings},
        )
    low, high = (
        result[f"{case.metric}_{end}"].values.reshape(count, -1)[:, case.entry]
        for end in ("low", "high")
    )
    covered, noted = (low <= truth) & (truth <= high), result["note"].values != ""
    return Shares(*(float(np.mean(found)) for found in (covered, noted, ~covered & ~noted)))


def meets_targets(case: Case, shares: Shares) -> bool:
    lowest, highest = ORDINARY_COVERAGE
    usual = lowest <= shares.covered <= highest and shares.noted < MOST_ORDINARY_NOTES
    return shares.silently_wrong <= MOST_SILENT_MISSES and (case.hard or usual)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="only the cases whose name contains one of these")
    parser.add_argument("--experiments", type=int, help="instead of each case's own number")
    parser.add_argument(
        "--most", type=int, default=10**9, help="no more runs than this for any case"
    )
    parser.add_argument("--mode", choices=MODES, help="only this one")
    options = parser.parse_args()
    header = [
        "case".ljust(48),
        "mode".ljust(10),
        " runs",
        "covered",
        " noted",
        "silently wrong",
        "",
    ]
    print(aligned(header, [], header[:2]), flush=True)
    all_met = True
    for case in cases():
        if not any(name in case.name for name in options.names or [""]):
            continue
        runs = options.experiments or min(case.runs, options.most)
        for mode in case.modes:
            if options.mode not in (None, mode):
                continue
            shares = experiments(case, runs, **MODES[mode])
            met = mode == "no warm-up" or meets_targets(case, shares)
            all_met &= met
            row = [
                case.name,
                mode,
                str(runs),
                *(f"{share:.1%}" for share in shares),
                "" if met else "MISSED",
            ]
            print(aligned(header, [row], header[:2]).splitlines()[1], flush=True)
    sys.exit(not all_met)


if __name__ == "__main__":
    main()
