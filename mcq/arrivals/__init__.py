"""Arrival processes: inputs whose gaps depend on each other or on the time."""

from mcq.arrivals.batch import Batch
from mcq.arrivals.counts import dispersion
from mcq.arrivals.markov import MAP, MMPP
from mcq.arrivals.schedule import Schedule
from mcq.arrivals.sinusoidal import Sinusoidal
from mcq.arrivals.trace import Trace
from mcq.distributions.merged import Merged

__all__ = ["MAP", "MMPP", "Batch", "Merged", "Schedule", "Sinusoidal", "Trace", "dispersion"]
