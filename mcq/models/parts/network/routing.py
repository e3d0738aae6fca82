"""A network's routing matrix: its checks, and drawing the next station from it."""

from collections.abc import Iterable
from functools import lru_cache

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcq.analytic.networks import reachable
from mcq.errors import InputError
from mcq.models.parts.rows import look_up

Routing = tuple[tuple[float, ...], ...]
ROUNDING = 1e-6  # a row that sums to within this of 1 is taken to sum to 1
_CHANCE_BITS, _TARGET_BITS = 24, 8


def named(stations: Iterable[int]) -> str:
    numbers = [str(station) for station in stations]
    return f"station{'s' * (len(numbers) > 1)} {', '.join(numbers)}"


def check_rows(routing: Routing, count: int, closed: bool) -> None:
    if len(routing) != count:
        raise InputError(f"has {len(routing)} rows; give {count}, one a station.", "routing")
    for i, row in enumerate(routing):
        if len(row) != count:
            problem = f"has {len(row)} entries; give {count}, one a station."
        elif closed and abs(sum(row) - 1) > ROUNDING:
            problem = (
                f"sums to {sum(row):.8g}; nobody enters or leaves a closed network, so make it "
                'sum to 1 (a third is "1/3").'
            )
        elif sum(row) > 1 + ROUNDING:
            problem = f"sums to {sum(row):.8g}; bring it to 1 or less (what it lacks of 1 leaves)."
        else:
            continue
        raise InputError(problem, f"routing[{i}]")


@lru_cache(maxsize=256)
def with_exits(routing: Routing) -> np.ndarray:
    """The matrix with the chance of leaving as a last column, so that each row sums to 1."""
    moves = np.array(routing)
    sums = moves.sum(1, keepdims=True)
    whole = sums >= 1 - ROUNDING
    found = np.hstack([moves / np.where(whole, sums, 1), np.where(whole, 0, 1 - sums)])
    found.flags.writeable = False
    return found


def check_way_out(routing: Routing) -> None:
    trapped = ~(reachable(routing) @ (with_exits(routing)[:, -1] > 0))
    if trapped.any():
        raise InputError(
            f"has no way out from {named(np.flatnonzero(trapped))}; let a row of theirs sum to "
            "less than 1, or use closed_network.",
            "routing",
        )


def check_one_class(routing: Routing, reference: int) -> None:
    reach = reachable(routing)
    recurrent = (reach > reach.T).sum(1) == 0
    classes = sorted({tuple(np.flatnonzero(row).tolist()) for row in reach[recurrent]})
    if len(classes) > 1:
        raise InputError(
            f"splits into classes that jobs never leave ({'; '.join(map(named, classes))}); "
            "connect them, or model each by itself.",
            "routing",
        )
    if not recurrent[reference]:
        raise InputError(
            f"jobs do not keep returning to station {reference}; choose among {named(classes[0])}.",
            "reference",
        )


@lru_cache(maxsize=256)
def alias_table(routing: Routing, entries: tuple[int, ...]) -> np.ndarray:
    """A row for each station, then for each source, which feeds its station in `entries`.

    Walker, "An efficient method for generating discrete random variables with general
    distributions". An entry holds the chance of keeping its column, and the target otherwise.
    """
    width, full = 1 << len(routing).bit_length(), 1 << _CHANCE_BITS
    rows = []
    for chances in with_exits(routing).tolist():
        weights = [round(chance * width * full) for chance in chances]
        weights[weights.index(max(weights))] += width * full - sum(weights)
        weights += [0] * (width - len(weights))
        row = list(range(width))
        small = [j for j in row if weights[j] < full]
        large = [j for j in row if weights[j] > full]
        while small:
            j, donor = small.pop(), large[-1]
            row[j] = weights[j] << _TARGET_BITS | donor
            weights[donor] -= full - weights[j]
            if weights[donor] <= full:
                large.pop()
            if weights[donor] < full:
                small.append(donor)
        rows.append(row)
    return np.array(rows + [[entry] * width for entry in entries], np.uint32)


def next_station(table: Array, stations: int, origin: Array, bits: Array) -> Array:
    """Where a customer goes from `origin`; `stations` itself stands for the outside."""
    shift, bits = stations.bit_length(), bits.astype(np.uint32)
    column = (bits >> (32 - shift)).astype(np.int32)
    entry = look_up(table, (origin << shift) + column)
    stays = bits & ((1 << _CHANCE_BITS) - 1) < entry >> _TARGET_BITS
    return jnp.where(stays, column, (entry & ((1 << _TARGET_BITS) - 1)).astype(np.int32))
