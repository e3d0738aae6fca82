"""Vectorised Monte Carlo simulation of queues.

The public interface is what `__init__.pyi` lists, and the `__all__` of the modules it names.
Names load on first use, so importing mcq neither imports JAX nor changes any of its settings.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__.remove("__version__")
