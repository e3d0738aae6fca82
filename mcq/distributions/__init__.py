"""Probability laws: each has a sampler (JAX), and moments and a Laplace transform (NumPy)."""

from mcq.distributions.base import Distribution, Law
from mcq.distributions.composite import Hyperexponential, Mixture, Sum
from mcq.distributions.discrete import Bernoulli, Binomial, Discrete, Geometric, Poisson
from mcq.distributions.empirical import Empirical
from mcq.distributions.heavy import LogNormal, Pareto, Weibull
from mcq.distributions.light import Deterministic, Erlang, Exponential, Gamma, Uniform
from mcq.distributions.merged import Merged
from mcq.distributions.peaked import Normal, Triangular
from mcq.distributions.phase_type import PhaseType
from mcq.distributions.scipy_law import SciPyLaw
from mcq.distributions.split import Split
from mcq.distributions.times import arrival_times, merge_times, split_times

HyperExponential = Hyperexponential

__all__ = [
    "Bernoulli",
    "Binomial",
    "Deterministic",
    "Discrete",
    "Distribution",
    "Empirical",
    "Erlang",
    "Exponential",
    "Gamma",
    "Geometric",
    "HyperExponential",
    "Hyperexponential",
    "Law",
    "LogNormal",
    "Merged",
    "Mixture",
    "Normal",
    "Pareto",
    "PhaseType",
    "Poisson",
    "SciPyLaw",
    "Split",
    "Sum",
    "Triangular",
    "Uniform",
    "Weibull",
    "arrival_times",
    "merge_times",
    "split_times",
]
