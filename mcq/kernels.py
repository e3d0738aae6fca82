"""What a model of your own needs, beside `mcq.Model` and `mcq.metrics`."""

from mcq.distributions.base import Law, LawOrZero
from mcq.engine.fusion import stage
from mcq.engine.inputs import Bits, OneOf, Table, Uniforms
from mcq.engine.protocol import Kernel
from mcq.models.base import Setup, Theory, approx, exact
from mcq.schema.settings import Settings
from mcq.schema.spec import Capacity, Count, NonNegative, Positive, Probability

__all__ = [
    "Bits",
    "Capacity",
    "Count",
    "Kernel",
    "Law",
    "LawOrZero",
    "NonNegative",
    "OneOf",
    "Positive",
    "Probability",
    "Settings",
    "Setup",
    "Table",
    "Theory",
    "Uniforms",
    "approx",
    "exact",
    "stage",
]
