"""Formulas and exact solvers, in NumPy and SciPy. They share no logic with the kernels.

Each module's `__all__` is public: `mcq.analytic.queues.mmc(...)`. Modules load on first use.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
