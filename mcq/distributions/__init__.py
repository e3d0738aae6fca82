"""Probability laws: each has a sampler (JAX), and moments and a Laplace transform (NumPy)."""

from mcq.distributions.base import Distribution, Law
from mcq.distributions.composite import Hyperexponential, Mixture, Sum
from mcq.distributions.heavy import LogNormal, Pareto, Weibull
from mcq.distributions.light import Deterministic, Erlang, Exponential, Gamma, Uniform

HyperExponential = Hyperexponential

__all__ = [
    "Deterministic",
    "Distribution",
    "Erlang",
    "Exponential",
    "Gamma",
    "HyperExponential",
    "Hyperexponential",
    "Law",
    "LogNormal",
    "Mixture",
    "Pareto",
    "Sum",
    "Uniform",
    "Weibull",
]
