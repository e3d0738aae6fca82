"""A network's routing matrix: its checks, and drawing the next station from it."""

from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcq.analytic.networks import reachable
from mcq.errors import InputError, brief
from mcq.models.parts.rows import look_up

Routing = tuple[tuple[float, ...], ...]
MAX_STATIONS = 500
ROUNDING = 1e-6  # by how much a row that must not pass 1, or must reach it, may be mistyped
_NO_EXIT = 1e-13  # what a row lacks of 1 through floating point alone; any more is an exit
_NARROW_TARGET_BITS = 4
_SMALL_CHANCE = 1e-3  # narrow entries would be off by more than a part in 50,000 of it
_MOST_NAMED = 12


def named(stations: Iterable[int]) -> str:
    numbers = [str(station) for station in stations]
    more = f" and {len(numbers) - _MOST_NAMED} more" * (len(numbers) > _MOST_NAMED)
    return f"station{'s' * (len(numbers) > 1)} {', '.join(numbers[:_MOST_NAMED])}{more}"


def full_rows(routing: Any) -> Any:
    """Spell out each row that is given as a table from stations to probabilities."""
    if not isinstance(routing, list | tuple) or len(routing) > MAX_STATIONS:
        return routing
    numbers = {str(station): station for station in range(len(routing))}
    rows = list(routing)
    for i, row in enumerate(routing):
        if isinstance(row, Mapping):
            rows[i] = [0.0] * len(routing)
            for station, chance in row.items():
                if str(station) not in numbers:
                    raise InputError(
                        f"row {i} names {brief(station)}, which is no station; there is a row "
                        f"for each of 0 to {len(routing) - 1}."
                    )
                rows[i][numbers[str(station)]] = chance
    return rows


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
def with_exits(routing: Routing, closed: bool = False) -> np.ndarray:
    """The matrix with the chance of leaving as a last column, so that each row sums to 1."""
    moves = np.array(routing)
    sums = moves.sum(1, keepdims=True)
    whole = closed | (sums >= 1 - _NO_EXIT)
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


class Packing(NamedTuple):
    """An entry of an alias table: the chance of its first target, and below it the two targets."""

    chance_bits: int
    target_bits: int

    @classmethod
    def of(cls, dtype: Any, width: int) -> "Packing":
        if dtype == np.uint32:
            return cls(32 - 2 * _NARROW_TARGET_BITS, _NARROW_TARGET_BITS)
        return cls(33 - width.bit_length(), 16)  # all the random bits that the column leaves

    def entry(self, chance: int, first: int, second: int) -> int:
        return (chance << self.target_bits | first) << self.target_bits | second


@lru_cache(maxsize=256)
def alias_table(routing: Routing, entries: tuple[int, ...], closed: bool) -> np.ndarray:
    """A row for each station, then for each source, which feeds its station in `entries`.

    Walker, "An efficient method for generating discrete random variables with general
    distributions". A row has a column for each successor, so sparse routing makes a small table.
    A small network has a column for every station, so that no zero changes the table's shape, and
    narrow entries, which are quicker, unless a chance is too small for them.
    """
    chances, few = with_exits(routing, closed), len(routing) < 1 << _NARROW_TARGET_BITS
    most = len(routing) + 1 if few else int((chances > 0).sum(1).max())
    width = 1 << max(most - 1, 1).bit_length()
    dtype = np.uint32 if few and chances[chances > 0].min() >= _SMALL_CHANCE else np.uint64
    packing = Packing.of(dtype, width)
    rows = [_alias_row(row, width, packing) for row in chances]
    return np.array(rows + [[packing.entry(0, to, to)] * width for to in entries], dtype)


def _alias_row(chances: np.ndarray, width: int, packing: Packing) -> list[int]:
    """No chance is rounded to zero."""
    full, targets = 1 << packing.chance_bits, np.flatnonzero(chances).tolist()
    weights = [max(round(chances[target] * full * width), 1) for target in targets]
    weights[weights.index(max(weights))] += full * width - sum(weights)
    spare = width - len(targets)
    weights, targets = weights + [0] * spare, targets + targets[:1] * spare
    row = [packing.entry(0, target, target) for target in targets]
    small = [j for j in range(width) if weights[j] < full]
    large = [j for j in range(width) if weights[j] > full]
    while small:
        j, donor = small.pop(), large[-1]
        row[j] = packing.entry(weights[j], targets[j], targets[donor])
        weights[donor] -= full - weights[j]
        if weights[donor] <= full:
            large.pop()
        if weights[donor] < full:
            small.append(donor)
    return row


def next_station(table: Array, nodes: int, origin: Array, bits: Array) -> Array:
    """Where a customer goes from `origin`; the number of stations stands for the outside.

    `table` is the flattened `alias_table`, which has a row for each of the `nodes`.
    """
    width, bits = len(table) // nodes, bits.astype(np.uint32)
    chance_bits, target_bits = Packing.of(table.dtype, width)
    column = (bits >> (33 - width.bit_length())).astype(np.int32)
    entry = look_up(table, origin * width + column)
    first = bits & ((1 << chance_bits) - 1) < (entry >> 2 * target_bits).astype(np.uint32)
    targets = entry.astype(np.uint32)
    target = jnp.where(first, targets >> target_bits, targets) & ((1 << target_bits) - 1)
    return target.astype(np.int32)
