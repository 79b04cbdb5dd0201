"""Which of a model's variables share a term of its density, and which are drawn from which."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from pytensor.graph.traversal import graph_inputs
from scipy.cluster.hierarchy import DisjointSet

from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout
from pymc_restore.model.guides import Guide, alternatives, weakened_priors
from pymc_restore.model.target import Target


class Structure:
    """Speaks of value variables by name."""

    def __init__(self, target: Target) -> None:
        self._target = target
        names = {x: v.name for x, v in zip(target.values, target.layout.variables)}
        self._terms = [{names[x] for x in graph_inputs([f]) if x in names} for f in target.factors]
        self.parents = {name: term - {name} for name, term in zip(names.values(), self._terms)}

    def descendants(self, name: str) -> set[str]:
        """Name the variables whose prior follows one, directly or through others."""
        found = {name}
        while new := {x for x, parents in self.parents.items() if parents & found} - found:
            found |= new
        return found - {name}

    def parts(self, layout: Layout, tied: Iterable[Array] = ()) -> list[Array]:
        """Return masks of the state that share no term, nor any of some sets of `tied` places."""
        sets = DisjointSet(self.parents)
        ties = [
            {x for x, columns in layout.places.items() if np.isin(columns, y).any()} for y in tied
        ]
        for first, *others in filter(None, self._terms + ties):
            for other in others:
                sets.merge(first, other)
        masks: dict[str, Array] = {}
        for name, columns in layout.places.items():
            masks.setdefault(sets[name], np.zeros(layout.size, bool))[columns] = True
        return [mask for mask in masks.values() if mask.any()]

    @cached_property
    def weakened(self) -> dict[str, Guide]:
        """For each variable that has one, the guide that takes away its prior."""
        return weakened_priors(self._target)

    @cached_property
    def alternatives(self) -> list[Guide]:
        """Guides that are each one term of a sum of densities."""
        return alternatives(self._target)
