"""What a model of your own needs, beside `mcq.Model` and `mcq.metrics`."""

from mcq.distributions.base import Arrivals, Law, LawOrTrace, LawOrZero
from mcq.engine.fusion import stage
from mcq.engine.inputs import Bits, OneOf, Table, Uniforms
from mcq.engine.protocol import Kernel
from mcq.engine.tables import (
    Counts,
    Heap,
    Pool,
    ReplacingHeap,
    Ring,
    TimeRing,
    read,
    size_class,
    write,
)
from mcq.models.base import RareEvents, Setup, Theory, approx, exact
from mcq.schema.settings import Settings
from mcq.schema.spec import Capacity, Count, NonNegative, Positive, Probability
from mcq.stats.timing import Span, Tally, Timing, by_arrival

__all__ = [
    "Arrivals",
    "Bits",
    "Capacity",
    "Count",
    "Counts",
    "Heap",
    "Kernel",
    "Law",
    "LawOrTrace",
    "LawOrZero",
    "NonNegative",
    "OneOf",
    "Pool",
    "Positive",
    "Probability",
    "RareEvents",
    "ReplacingHeap",
    "Ring",
    "Settings",
    "Setup",
    "Span",
    "Table",
    "Tally",
    "Theory",
    "TimeRing",
    "Timing",
    "Uniforms",
    "approx",
    "by_arrival",
    "exact",
    "read",
    "size_class",
    "stage",
    "write",
]
