"""Bisection on noisy verdicts. It knows nothing of queues or of how a trial is run.

The search goes through levels of effort. At each it bisects until the values that remain between
a failing and a meeting one are those that this effort cannot decide. So cheap trials dispose of
what is far from the boundary, and costly ones are made only beside it.
"""

import math
from collections.abc import Generator
from enum import Enum
from typing import NamedTuple

MOST_TRIALS = 80  # each may take this share of the 5% chance of a wrong answer
_ANSWERS_EFFORT = 1  # the least for the run whose metrics are reported
_WIDE_RANGE = 10  # from this ratio of its ends, a gap between fractions is cut geometrically
_FINEST_SHARE = 1e-9  # of the range; it ends a search whose boundary is at zero


class Verdict(Enum):
    MEETS = "meets the target"
    FAILS = "misses the target"
    UNDECIDED = "is too close to call"


class Trial(NamedTuple):
    value: float
    effort: int  # each level is four times the work of the one before


class Outcome(NamedTuple):
    verdict: Verdict
    slack: float  # by how much the estimate is on the good side of the target
    trusted: bool = True  # the run had converged
    exhausted: bool = False  # more effort would change nothing, or is not allowed


class Bracket(NamedTuple):
    """The boundary lies between these. One is None if no value is known to fail, or to meet."""

    failing: float | None
    meeting: float | None
    nearest_end: float | None  # if the whole range fails or meets: the end nearer the boundary
    resolved: bool
    trusted: bool


Steps = Generator[Trial, Outcome, None]


class Search:
    """Drive `trials()` by sending it each trial's outcome, then read `bracket()`.

    The target must be met on one side of a single boundary. With ints as `low` and `high` the
    boundary is found between neighbours, and with floats to a relative `precision`.
    """

    def __init__(self, low: float, high: float, precision: float) -> None:
        self.low, self.high, self.precision = low, high, precision
        self.whole = isinstance(low, int)
        self._outcomes: dict[float, Outcome] = {}
        self._efforts: dict[float, int] = {}
        self._direction = 0  # 1 if higher values meet the target, -1 if lower ones do

    def trials(self) -> Steps:
        steps = self._steps()
        trial = next(steps)
        for _ in range(MOST_TRIALS):
            outcome = yield trial
            self._record(trial, outcome)
            try:
                trial = steps.send(outcome)
            except StopIteration:
                return

    def _record(self, trial: Trial, outcome: Outcome) -> None:
        before = self._outcomes.get(trial.value)
        if before and before.trusted and outcome.verdict is Verdict.UNDECIDED:
            outcome = outcome._replace(verdict=before.verdict)
        self._outcomes[trial.value], self._efforts[trial.value] = outcome, trial.effort

    def _steps(self) -> Steps:
        yield from self._orient()
        effort = 0
        while self._direction:
            while (value := self._next_value(effort)) is not None:
                yield Trial(value, effort)
            if self._finished():
                break
            effort += 1
        answer = self.bracket().meeting
        if answer is not None and self._efforts[answer] < _ANSWERS_EFFORT:
            yield Trial(answer, _ANSWERS_EFFORT)

    def _orient(self) -> Steps:
        """Try both ends, until they show on which side the target is met, if on one only."""
        ends = (self.low, self.high)
        for end in ends:
            yield Trial(end, 0)
        while True:
            low, high = (self._outcomes[end] for end in ends)
            open_ends = [e for e in ends if self._outcomes[e].verdict is Verdict.UNDECIDED]
            if not open_ends and low.verdict is high.verdict:
                nearest = self._nearest_end()
                open_ends = [e for e in ends if e == nearest and not self._outcomes[e].trusted]
            open_ends = [end for end in open_ends if not self._outcomes[end].exhausted]
            if not open_ends:
                break
            for end in open_ends:
                yield Trial(end, self._efforts[end] + 1)
        if low.verdict is not high.verdict:
            rising = high.verdict is Verdict.MEETS or low.verdict is Verdict.FAILS
            self._direction = 1 if rising else -1

    def _nearest_end(self) -> float:
        return min((self.low, self.high), key=lambda end: abs(self._outcomes[end].slack))

    def _in_order(self) -> list[float]:
        """The values tried, from the failing side to the meeting side."""
        return sorted(self._outcomes, reverse=self._direction < 0)

    def _open_stretch(self) -> list[float]:
        """The values tried, from the last that fails to the first that meets."""
        values = self._in_order()
        verdicts = [self._outcomes[value].verdict for value in values]
        stop = verdicts.index(Verdict.MEETS) + 1 if Verdict.MEETS in verdicts else len(values)
        start = max((i for i in range(stop) if verdicts[i] is Verdict.FAILS), default=0)
        return values[start:stop]

    def _tolerance(self, near: float) -> float:
        if self.whole:
            return 1
        return max(self.precision * abs(near), _FINEST_SHARE * (self.high - self.low))

    def _is_narrow(self, stretch: list[float]) -> bool:
        return abs(stretch[-1] - stretch[0]) <= self._tolerance(stretch[-1])

    def _is_spent(self, value: float, effort: int) -> bool:
        return self._efforts[value] >= effort or self._outcomes[value].exhausted

    def _next_value(self, effort: int) -> float | None:
        """What to try at this effort, or None if it can do no more."""
        stretch = self._open_stretch()
        first, last = stretch[0], stretch[-1]
        undecided = [
            value
            for value in stretch
            if self._outcomes[value].verdict is Verdict.UNDECIDED and self._is_spent(value, effort)
        ]
        if not self._is_narrow(stretch):
            if not undecided:
                return self._between(first, last)
            span = abs(undecided[-1] - undecided[0])
            finest = 1 if self.whole else self._tolerance(last) / 3
            for start, stop in ((undecided[-1], last), (first, undecided[0])):
                if abs(stop - start) > max(finest, span / 2):
                    return self._between(start, stop)
        doubted = (v for v in (first, last) if not self._outcomes[v].trusted)
        return next((value for value in doubted if not self._is_spent(value, effort)), None)

    def _between(self, start: float, stop: float) -> float:
        small, large = sorted((start, stop))
        if self.whole:
            return (small + large) // 2
        return math.sqrt(small * large) if 0 < _WIDE_RANGE * small < large else (small + large) / 2

    def _finished(self) -> bool:
        stretch = self._open_stretch()
        ends = [self._outcomes[stretch[0]], self._outcomes[stretch[-1]]]
        if self._is_narrow(stretch):
            return all(end.trusted or end.exhausted for end in ends)
        outcomes = (self._outcomes[value] for value in stretch)
        return any(o.verdict is Verdict.UNDECIDED and o.exhausted for o in outcomes)

    def bracket(self) -> Bracket:
        stretch = self._open_stretch() if self._direction else [self._nearest_end()]
        first, last = self._outcomes[stretch[0]], self._outcomes[stretch[-1]]
        decided = Verdict.UNDECIDED not in (first.verdict, last.verdict)
        return Bracket(
            failing=stretch[0] if first.verdict is Verdict.FAILS else None,
            meeting=stretch[-1] if last.verdict is Verdict.MEETS else None,
            nearest_end=stretch[0] if decided and len(stretch) == 1 else None,
            resolved=decided and len(stretch) > 1 and self._is_narrow(stretch),
            trusted=first.trusted and last.trusted,
        )

    def direction(self) -> int:
        """1 if the answer is the lowest value that meets the target, -1 if the highest, or 0."""
        found = self.bracket()
        if self._direction or found.nearest_end is None:
            return self._direction
        return 1 if (found.nearest_end == self.low) == (found.failing is None) else -1

    def boundary_range(self) -> tuple[float, float]:
        """Where the last value that meets the target may lie. An open side is infinite."""
        found, direction = self.bracket(), self.direction()
        if not direction:
            return -math.inf, math.inf
        start = (
            -direction * math.inf
            if found.failing is None
            else found.failing + direction * self.whole
        )
        stop = direction * math.inf if found.meeting is None else found.meeting
        return min(start, stop), max(start, stop)
