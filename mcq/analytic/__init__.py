"""Formulas and exact solvers, in NumPy and SciPy. They share no logic with the kernels.

Each module's `__all__` is public: `mcq.analytic.queues.mmc(...)`. Modules load on first use.
"""

import pkgutil
from importlib import import_module
from types import ModuleType

__all__ = [m.name for m in pkgutil.iter_modules(__path__) if not m.name.startswith("_")]


def __getattr__(name: str) -> ModuleType:
    if name in __all__:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
