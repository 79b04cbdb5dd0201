"""The log density term by term, and the groups of integers that share no term.

Both only shape proposals, so a missed dependence costs speed and never exactness.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.basic import Alloc, MakeVector
from pytensor.tensor.math import Sum

from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout
from pymc_restore.model.code.graph import FlatFunction, python_mode

CALLS_PER_GROUP = 5
_SMALLEST_GROUP = 2 * CALLS_PER_GROUP
_PROBES = 3
_JITTER = 0.1  # a coefficient of exactly zero would hide its indicator
_MOST_GROUPS = 64


class Groups(NamedTuple):
    """Integers to update together: `members[ends[g]:ends[g + 1]]` for each group g.

    Integer j is in the terms `terms[starts[j]:starts[j + 1]]`, or in no group if that is empty.
    """

    members: Array
    ends: Array
    starts: Array
    terms: Array

    @classmethod
    def of(cls, groups: Sequence[Sequence[int]], reach: Sequence[Array]) -> "Groups":
        """Pack groups, given the terms that each integer is in."""
        members = np.array([j for group in groups for j in group], np.int64)
        grouped = set(members.tolist())
        kept = [terms if j in grouped else terms[:0] for j, terms in enumerate(reach)]
        ends, starts = (np.cumsum([0, *map(len, x)], dtype=np.int64) for x in (groups, kept))
        return cls(members, ends, starts, np.concatenate([members[:0], *kept]))


class Terms(NamedTuple):
    """A compiled function that gives `size` terms, if any group is worth its calls."""

    function: FlatFunction | None
    size: int
    groups: Groups

    @classmethod
    def none(cls, layout: Layout) -> "Terms":
        """Leave every integer to itself."""
        return cls(None, 0, Groups.of([], [np.empty(0, np.int64)] * layout.n_discrete))

    @property
    def sweep_calls(self) -> int:
        """About how many density calls it takes to update each integer once."""
        members, ends, starts, _ = self.groups
        return starts.size - 1 - members.size + CALLS_PER_GROUP * (ends.size - 1)


def split(total: Any, integers: set) -> Iterator[Any]:
    """Yield tensors whose elements add up to the part of `total`'s sum that has `integers`."""

    def has_integers(x: Any) -> bool:
        return not integers.isdisjoint(graph_inputs([x]))

    if not has_integers(total):
        return
    op = total.owner and total.owner.op
    inputs = total.owner.inputs if op else []
    scalar_op = getattr(op, "scalar_op", None) if total.ndim == 0 else None
    varying = [x for x in inputs if has_integers(x)] if scalar_op else []
    if isinstance(op, Sum | MakeVector) or isinstance(scalar_op, ps.Add | ps.Cast | ps.Identity):
        for part in inputs:
            yield from split(part, integers)
    elif isinstance(scalar_op, ps.Sub | ps.Neg):
        yield from (-x for x in split(inputs[-1], integers))
        yield from (x for part in inputs[:-1] for x in split(part, integers))
    elif isinstance(scalar_op, ps.Switch) and not has_integers(inputs[2]):  # a check of support
        yield from split(inputs[1], integers)
    elif isinstance(scalar_op, ps.Mul | ps.TrueDiv) and len(varying) == 1:
        linear = isinstance(scalar_op, ps.Mul) or varying[0] is inputs[0]
        for part in split(varying[0], integers) if linear else varying:
            yield op(*(part if x is varying[0] else x for x in inputs))
    else:
        yield total


def _conditions(check: Any) -> Iterator[Any]:
    """Yield the conditions that a check joins, before their elements were reduced to one."""
    name = type(check.owner.op).__name__ if check.owner else ""
    if name in ("All", "MakeVector", "ScalarFromTensor", "TensorFromScalar"):
        for part in check.owner.inputs:
            yield from _conditions(part)
    else:
        yield check


def checked_by_row(term: Any) -> Any:
    """Let an invalid parameter rule out its own row, and not the whole of a vector of them."""
    if term.ndim == 1 and term.owner and isinstance(term.owner.op, Alloc):
        return term.owner.op(checked_by_row(term.owner.inputs[0]), *term.owner.inputs[1:])
    if not (term.ndim == 1 and term.owner and isinstance(term.owner.op, CheckParameterValue)):
        return term
    rows, *checks = term.owner.inputs
    rest = []
    for condition in (x for check in checks for x in _conditions(check)):
        # A mixture's weights are a vector too, but of another length.
        if condition.ndim == 1 and len({*condition.type.shape, *rows.type.shape} - {None, 1}) < 2:
            rows = pt.switch(condition, rows, -np.inf)
        else:
            rest.append(pt.all(condition))
    return term.owner.op(rows, *rest) if rest else rows


def _reaches(terms: Callable[[Array], Any], layout: Layout, initial: Array) -> Iterator[Array]:
    """Yield, for each integer, the terms that changed with it at any of a few states."""
    rng, tables = np.random.default_rng(0), slice(layout.n_tables)
    states = np.tile(initial[layout.order], (_PROBES, 1))
    states[:, layout.n_discrete :] += _JITTER * rng.normal(
        size=states[:, layout.n_discrete :].shape
    )
    low, high = layout.lower[tables].astype(int), layout.upper[tables].astype(int)
    states[1:, tables] = rng.integers(low, high + 1, states[1:, tables].shape)
    probes = [(flat, terms(flat)) for flat in layout.to_flat(states)]
    for place, upper in zip(layout.order[: layout.n_discrete], layout.upper):
        changed = np.zeros(np.size(probes[0][1]), bool)
        for flat, before in probes:
            moved = flat.copy()
            moved[place] += 1 if flat[place] < upper else -1
            changed |= (terms(moved) != before) & ~np.isnan(before)
        yield np.flatnonzero(changed)


def find_groups(reaches: Iterator[Array], size: int) -> Groups | None:
    """Put each integer in the first group that has none of its terms. None if none gets large."""
    groups: list[list[int]] = []
    taken, seen = np.zeros((_MOST_GROUPS, size), bool), []
    for j, reach in enumerate(reaches):
        seen.append(reach)
        if reach.size and (free := np.flatnonzero(~taken[:, reach].any(axis=1))).size:
            groups += [[]] * int(free[0] == len(groups))
            groups[free[0]].append(j)
            taken[free[0], reach] = True
        if len(groups) == _MOST_GROUPS == j + 1:  # all share a term, as in variable selection
            return None
    large = [group for group in groups if len(group) >= _SMALLEST_GROUP]
    return Groups.of(large, seen) if large else None


def compile_terms(
    logp: Any, values: Sequence[Any], layout: Layout, initial: Array, compile_kwargs: dict[str, Any]
) -> Terms:
    """Find the groups of a native density, and compile its terms if there are any."""
    if layout.n_discrete < _SMALLEST_GROUP:
        return Terms.none(layout)
    integers = {x for x, v in zip(values, layout.variables) if v.discrete}
    try:
        parts = list(map(checked_by_row, split(logp, integers)))
        interpreted = FlatFunction(values, parts, layout, 0, {"mode": python_mode()})
        size = np.size(interpreted(initial))
        groups = find_groups(_reaches(interpreted, layout, initial), size)
    except Exception:  # outside its check of support, a term may index beyond an array
        return Terms.none(layout)
    function = groups and FlatFunction(values, parts, layout, size, compile_kwargs)
    return (
        Terms(function, size, groups)
        if groups and function and function.native
        else Terms.none(layout)
    )
