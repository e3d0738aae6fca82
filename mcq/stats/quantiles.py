"""Quantiles from a histogram, with the error of sampling and the error of its bins."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from mcq.stats.gauges import OCTAVE_BITS, LogHistogram
from mcq.stats.metric import Metric, Ratio, Sums, pooled_ratio

# A bound on an error, divided by this, gives a standard error whose 95% interval holds the bound.
_BOUND_IN_ERRORS = 1.9


@dataclass(frozen=True)
class Quantiles(Metric):
    """Quantiles of `of` over the customers `per`, with Woodruff's linearisation.

    Within a bin the tail is taken to be exponential, which it nearly is in most queues.
    """

    of: str
    per: str | None
    quantiles: tuple[float, ...]
    octave_bits: int = field(default=OCTAVE_BITS, kw_only=True)

    @property
    def gauges(self) -> tuple[Any, ...]:
        return (LogHistogram(self.of, self.per, self.octave_bits),)

    @property
    def axes(self) -> dict[str, Sequence[Any]]:
        return {"quantile": self.quantiles}

    @property
    def monitor(self) -> Ratio:
        return Ratio(self.of, self.per)

    @property
    def rarity(self) -> float:
        return 1 / (1 - max(self.quantiles))

    def finer(self, doublings: int) -> "Quantiles":
        return replace(self, octave_bits=self.octave_bits + doublings)

    def linearise(self, sums: Sums, params: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        tail, values, influences = self._tail(sums), [], []
        for share, place, influence in self._crossings(sums, tail):
            reach = np.clip(
                2 * _standard_error(influence), share * 1e-6, 0.9 * min(share, 1 - share)
            )
            # Beside an atom the two sides differ, and the steeper one sets the error.
            above, below = (tail.invert(share + side * reach).value for side in (-1, 1))
            slope = np.maximum(above - place.value, place.value - below) / reach
            values.append(place.value * params["step"][..., 0])
            influences.append(influence * slope[..., None] * params["step"])
        return np.stack(values, -2), np.stack(influences, -3)

    def events(self, sums: Sums, params: Mapping[str, Any]) -> np.ndarray:
        """The samples on the far side of each quantile, or fewer where they come in bursts."""
        tail, found = self._tail(sums), []
        for share, _, influence in self._crossings(sums, tail):
            far = min(share, 1 - share)
            found.append(
                np.fmin(far * tail.counts.sum(-1), (far / _standard_error(influence)) ** 2)
            )
        return np.stack(found, -2)

    def resolution(self, sums: Sums, params: Mapping[str, Any]) -> Any:
        tail = self._tail(sums)
        bounds = [tail.bin_error(tail.invert(1 - quantile)) for quantile in self.quantiles]
        return np.stack(bounds, -2) / _BOUND_IN_ERRORS * params["step"][..., 0]

    def _tail(self, sums: Sums) -> "_Tail":
        (gauge,) = self.gauges
        counts = np.moveaxis(sums[gauge].sum(-1), -2, -1)
        below = counts.cumsum(-1)
        return _Tail(gauge.upper_edges(), counts, 1 - below / below[..., -1:])

    def _crossings(self, sums: Sums, tail: "_Tail") -> Iterator[tuple[float, "_Place", np.ndarray]]:
        """For each quantile: the share beyond it, its place, and the influences on that share."""
        counts = sums[self.gauges[0]]  # (..., bins, points, replications)
        size = counts.sum(-3)
        used = np.flatnonzero(tail.counts.reshape(-1, len(tail.edges)).any(0))
        counts = counts.take(used, -3)  # most bins are empty
        for share in 1 - np.array(self.quantiles):
            place = tail.invert(share)
            beyond = (place.bin[..., None] < used) + (place.bin[..., None] == used) * np.where(
                place.bin > 0, 1 - place.part, 0
            )[..., None]
            above = np.einsum("...bpr,...pb->...pr", counts, beyond)
            yield share, place, pooled_ratio(above, size)[1]


def _standard_error(influence: np.ndarray) -> np.ndarray:
    return influence.std(-1) / np.sqrt(influence.shape[-1])


class _Place(NamedTuple):
    value: np.ndarray  # in mean times per step
    bin: np.ndarray
    part: np.ndarray  # the share of that bin's samples below the value


class _Tail(NamedTuple):
    """The histogram of all replications together. Arrays are (..., points, bins)."""

    edges: np.ndarray  # where each bin ends
    counts: np.ndarray
    beyond: np.ndarray  # the share of all samples beyond each bin

    def invert(self, share: Any) -> _Place:
        """The value that `share` of the samples exceed."""
        share = np.broadcast_to(share, self.beyond.shape[:-1])
        where = (self.beyond > share[..., None]).sum(-1)
        previous = np.maximum(where - 1, 0)
        before, after = _pick(self.beyond, previous), _pick(self.beyond, where)
        part = np.where(where > 0, (before - share) / (before - after), 0)
        exponential = np.log(before / share) / np.log(before / after)
        along = np.where((where > 0) & (after > 0), exponential, part)
        value = self.edges[previous] + along * (self.edges[where] - self.edges[previous])
        return _Place(np.where(np.isnan(self.beyond[..., 0] + share), np.nan, value), where, part)

    def bin_error(self, place: _Place) -> np.ndarray:
        """A bound on the error of interpolating within the quantile's bin.

        The tail's rate of decay is taken as constant there, and the neighbouring bins show how
        fast it really changes. On an atom, or at the law's end, the bound is the whole bin.
        """
        widths = np.diff(self.edges, prepend=0)
        near = np.clip(place.bin[..., None] + np.arange(-1, 2), 1, len(widths) - 2)
        width = widths[place.bin]
        before, after = (np.take_along_axis(self.beyond, near - k, -1) for k in (1, 0))
        decay = np.log(before / after) / widths[near]
        change = np.abs(decay / decay[..., 1:2] - 1).max(-1)
        # With a rate that changes evenly, the error is half of this.
        curved = change * place.part * (1 - place.part)
        mass = np.take_along_axis(self.counts, near, -1) / widths[near] * width[..., None]
        excess = mass[..., 1] - (mass[..., 0] + mass[..., 2]) / 2
        atom = excess > 0.2 * mass[..., 1] + 5 * np.sqrt(mass[..., 1])
        return width * np.where(atom, 1, np.fmin(curved, 1))


def _pick(values: np.ndarray, where: np.ndarray) -> np.ndarray:
    return np.take_along_axis(values, where[..., None], -1)[..., 0]
