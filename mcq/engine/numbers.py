"""The traced side of a program: each point's numbers, stacked and handed out to lanes."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from mcq.engine.inputs import Table


def signature(tree: Any) -> tuple[Hashable, Hashable]:
    """What must be equal for two points to share a compiled program, and to share a tile."""
    leaves, structure = jax.tree.flatten(tree)
    forms = tuple(_form(leaf.values) if isinstance(leaf, Table) else _form(leaf) for leaf in leaves)
    return (structure, forms), tuple(leaf.digest for leaf in leaves if isinstance(leaf, Table))


def _form(leaf: Any) -> Hashable:
    if type(leaf) is float:
        return float
    array = np.asarray(leaf)
    return float if array.shape == () and array.dtype == float else (array.shape, array.dtype)


@dataclass(frozen=True)
class Numbers:
    """A tree of arrays with the points as last axis, and of tables that all points share."""

    tree: Any
    dtype: str

    @classmethod
    def stack(cls, trees: Sequence[Any], dtype: str) -> "Numbers":
        def join(*leaves: Any) -> Any:
            return (
                leaves[0] if isinstance(leaves[0], Table) else np.moveaxis(np.array(leaves), 0, -1)
            )

        return cls(jax.tree.map(join, *trees), dtype)

    @property
    def tables(self) -> tuple[str | None, ...]:
        """For each leaf, its digest if it is a table, and None if it has a value for each point."""
        return tuple(getattr(leaf, "digest", None) for leaf in jax.tree.leaves(self.tree))

    @property
    def forms(self) -> Hashable:
        """What must be equal for lanes with other numbers to join a tile of these."""
        leaves, structure = jax.tree.flatten(self.tree)
        forms = (a.digest if isinstance(a, Table) else (a.shape[:-1], a.dtype) for a in leaves)
        return structure, self.dtype, *forms

    def take(self, points: np.ndarray) -> "Numbers":
        pick = lambda leaf: leaf if isinstance(leaf, Table) else leaf.take(points, -1)  # noqa: E731
        return Numbers(jax.tree.map(pick, self.tree), self.dtype)

    def for_lanes(self, points: np.ndarray) -> Any:
        """Device-ready arrays for a tile whose lanes belong to `points`."""

        def narrow(leaf: Any) -> np.ndarray:
            array = leaf.values if isinstance(leaf, Table) else leaf
            if array.dtype == np.float64:
                with np.errstate(over="ignore"):
                    return array.astype(self.dtype, copy=False)
            if array.dtype == np.int64:
                limits = np.iinfo(np.int32)
                return array.clip(limits.min, limits.max).astype(np.int32)
            return array

        return jax.tree.map(narrow, self.take(points).tree)
