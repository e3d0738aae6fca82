"""Validation of bulk service: the chain for exponential laws."""

import math
from typing import Any

from mcq.models.case import CLASSICAL, Case


def _bulk(min_batch: Any, max_batch: Any) -> dict[str, Any]:
    return {
        "kind": "bulk",
        "arrival": {"dist": "exponential", "rate": 3},
        "service": {"dist": "exponential", "mean": 1},
        "min_batch": min_batch,
        "max_batch": max_batch,
    }


CASES = [
    Case(
        CLASSICAL,
        "Bulk service: a server that waits for enough customers",
        _bulk("least", "most"),
        {"least": [2, 5], "most": [5, 12]},
        {"metrics": ["wait", "number", "batch_size", "utilization", "number_pmf"], "levels": 7},
        rate="arrival",
    ),
    Case(
        CLASSICAL,
        "Bulk service: the law of the wait at a server that starts at once",
        _bulk(1, "most"),
        {"most": [5, math.inf]},
        {"metrics": ["wait_tail", "wait_quantile"], "thresholds": [0, 2], "quantiles": [0.9]},
    ),
]
