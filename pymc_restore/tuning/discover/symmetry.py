"""Relabellings and changes of sign, guessed from the variables' shapes and tried on the density.

They only propose places to look, so a wrong guess costs a few calls and nothing more.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pymc_restore.adapt.budget import Budget
from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout, Variable
from pymc_restore.core.workers import Workers

_MOST_LABELS = 8
_NEARLY_EQUAL = 10.0  # in log density: priors may well favour one copy
_ELSEWHERE = 3.0  # widths
# How a variable takes part: along an axis, or in one of these ways.
_WHOLE, WEIGHTS, _LABELS = "whole", "weights", "labels"


class Symmetry(NamedTuple):
    """A swap of two `labels`, or a change of sign of one label or of whole variables."""

    labels: tuple[int, ...]
    members: tuple[tuple[Variable, int | str], ...]

    def _act(self, values: Array, variable: Variable, role: int | str) -> Array:
        labels = list(self.labels)
        if role == _WHOLE:
            return -values
        if role == _LABELS:
            one, other = np.min(variable.lower) + np.array(labels)
            return np.where(values == one, other, np.where(values == other, one, values))
        if role == WEIGHTS:  # PyMC's simplex transform leaves out the last of logs that sum to 0
            values = np.atleast_1d(values)
            values = np.concatenate([values, -values.sum(axis=-1, keepdims=True)], axis=-1)
            values[..., labels] = values[..., labels[::-1]]
            return values[..., :-1]
        view = np.moveaxis(values, int(role), 0)
        view[labels] = view[labels[::-1]] * (1 if len(labels) == 2 else -1)
        return values

    def image(self, layout: Layout, state: Array) -> Array:
        """Return the copy of a state."""
        flat = layout.to_flat(state)
        for variable, role in self.members:
            where = layout.slices[variable.name]
            flat[where] = self._act(flat[where].reshape(variable.shape), variable, role).ravel()
        return flat[layout.order]


def _role(variable: Variable, count: int, last: bool) -> int | str | None:
    """Say how a variable could carry `count` labels, by its first or its `last` such axis."""
    axes = [axis for axis, length in enumerate(variable.shape) if length == count]
    if axes:
        return axes[-1 if last else 0]
    if variable.discrete:
        return _LABELS if np.all(variable.upper - variable.lower + 1 == count) else None
    return WEIGHTS if variable.transformed and (variable.shape or (1,))[-1] == count - 1 else None


def most_of(members: list) -> Iterator[tuple]:
    """Yield the members, less none, one or two whose shape may fit by chance."""
    for size in range(len(members), max(len(members) - 3, 0), -1):
        yield from itertools.combinations(members, size)


def signed(variable: Variable) -> bool:
    """Whether a variable may take either sign."""
    return not (variable.discrete or variable.transformed)


def casts(variables: Sequence[Variable], count: int) -> list[list[tuple[Variable, int | str]]]:
    """List the variables that could carry `count` labels, by their last and by their first axes."""
    return [
        [(v, role) for v in variables if (role := _role(v, count, last)) is not None]
        for last in (True, False)[: 1 + any(v.shape.count(count) > 1 for v in variables)]
    ]


def sign_changes(variables: Sequence[Variable]) -> Iterator[tuple[Variable, ...]]:
    """Yield the sets of whole variables that might change sign together."""
    for size in (1, 2, 3):
        yield from itertools.combinations(filter(signed, variables), size)


def _guesses(layout: Layout) -> Iterator[list[Symmetry]]:
    """Yield lists of rival guesses, of which at most one is wanted."""
    lengths = {length for v in layout.variables for length in v.shape}
    for count in sorted(lengths & set(range(2, _MOST_LABELS + 1))):
        options = casts(layout.variables, count)
        for labels in itertools.combinations(range(count), 2):
            yield [Symmetry(labels, some) for cast in options for some in most_of(cast)]
        cast = [(v, role) for v, role in options[0] if signed(v)]
        for label in range(count):
            yield [Symmetry((label,), some) for some in most_of(cast)]
    for some in sign_changes(layout.variables):
        yield [Symmetry((), tuple((v, _WHOLE) for v in some))]


def find_symmetries(
    workers: Workers, budget: Budget, state: Array, logp: float, widths: Array
) -> list[Symmetry]:
    """Return the guesses that take a state somewhere else of about the same density."""
    layout, found, left = budget.layout, [], budget.symmetry_guesses
    for rivals in _guesses(layout):
        rivals = rivals[:left]
        images = np.array([s.image(layout, state) for s in rivals]).reshape(-1, layout.size)
        moved = np.flatnonzero((np.abs(images - state) > _ELSEWHERE * widths).any(axis=1))
        gaps = np.fmin(np.abs(workers.evaluate(images[moved]) - logp), np.inf)
        if moved.size and gaps.min() < _NEARLY_EQUAL:
            found.append(rivals[moved[gaps.argmin()]])
        if (left := left - len(rivals)) <= 0:
            break
    return found


def images_of(symmetries: list[Symmetry], layout: Layout, states: list[Array]) -> Array:
    """Return the copy of each state under each symmetry."""
    images = [symmetry.image(layout, state) for state in states for symmetry in symmetries]
    return np.array(images).reshape(-1, layout.size)
