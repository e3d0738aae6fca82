"""Tables that each lane indexes for itself, so that a step need not touch every entry.

Each is a named tuple of arrays, to be kept in a kernel's state. Its methods return a new one, and
XLA updates it in place as long as the old one is not used again.
"""

from mcq.engine.tables.access import read, write
from mcq.engine.tables.counts import Counts
from mcq.engine.tables.heap import Heap
from mcq.engine.tables.pool import Pool
from mcq.engine.tables.replacing import ReplacingHeap
from mcq.engine.tables.ring import Ring, TimeRing
from mcq.engine.tables.sizes import size_class

__all__ = [
    "Counts",
    "Heap",
    "Pool",
    "ReplacingHeap",
    "Ring",
    "TimeRing",
    "read",
    "size_class",
    "write",
]
