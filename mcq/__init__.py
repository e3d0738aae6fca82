"""Vectorised Monte Carlo simulation of queues.

The public interface is what `__all__` lists here and in the modules it names. Names load on
first use, so importing mcq neither imports JAX nor changes any of its settings.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_MODULES = ("analytic", "distributions", "kernels", "metrics", "plot")
_HOMES = {
    "InputError": "errors",
    "McqWarning": "errors",
    "RunError": "errors",
    "simulate": "sweep.api",
    "run_sweep": "sweep.api",
    "run_config": "sweep.api",
    "load": "results.store",
    "compare": "results.compare",
    "difference": "results.compare",
    "trace": "records.trace",
    "sample": "records.trace",
    "Model": "models.base",
    "Queue": "models.queue.model",
    "Rendezvous": "models.rendezvous.model",
    "Tandem": "models.tandem.model",
    "FiniteSource": "models.finite_source.model",
    "Polling": "models.polling.model",
    "Synchronous": "models.synchronous.model",
    "Contention": "models.contention.model",
    "Slotted": "models.slotted.model",
    "BirthDeath": "models.birth_death.model",
    "MarkovChain": "models.markov_chain.model",
    "ParallelServers": "models.parallel_servers.model",
    "RoundRobin": "models.round_robin.model",
    "OpenNetwork": "models.open_network.model",
    "ClosedNetwork": "models.closed_network.model",
    "events": "records.events",
    "departure_times": "records.departures",
    "littles_law": "records.little",
    "fit": "fitting.fit",
    "validate": "validation.run",
}

__all__ = [*_HOMES, *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"mcq.{name}")
    if name in _HOMES:
        return getattr(import_module(f"mcq.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'mcq' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
