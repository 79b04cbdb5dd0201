"""Guess a density's symmetries from its variables' shapes, and try them at a few states."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout, Variable
from pymc_restore.model.target import Target
from pymc_restore.symmetry.compiled import IMPLIED, MOST_AXES, MOST_LABELS
from pymc_restore.symmetry.families import Angles, Family, Relabelling, Rotation, Signs
from pymc_restore.symmetry.group import Symmetry

_ROUNDING, _MOST_ROUNDING = 1e4, 0.01  # times the precision of a float, and in log density
_UNEVEN = 1.2  # an sd of the log density over the copies, up to which one mu still serves them all
_BARRIER = 5.0  # in log density; only copies that it parts are worth a symmetry that is not exact
_COPIES = 3  # of each state
_MOST_BOUNDED = 64  # coordinates to try as angles
_ACROSS_THE_SEAM = 1e-5 * np.array([-3, -1, 1, 3])  # shares of a turn
_SEAM_CHECKS, _STRAIGHT = 5, 0.05
_MOST_SIGNED = 3  # whole variables that change sign together

Axis = tuple[str, int]  # of a variable


def rounding(target: Target, logp: Array) -> Array:
    """Return how far apart the log densities of exact copies may be."""
    return np.minimum(_ROUNDING * target.precision * (1 + np.abs(logp)), _MOST_ROUNDING)


def _signed(variable: Variable) -> bool:
    return not variable.discrete and (variable.interval or not variable.transformed)


def _axes(layout: Layout, count: int) -> Iterator[tuple[Axis, Array, bool]]:
    """Yield each axis that could carry labels, its coordinates by label, and if they have signs."""
    for variable in layout.sampled:
        places = layout.places[variable.name]
        for axis in (axis for axis, length in enumerate(places.shape) if length == count):
            rows = np.moveaxis(places, axis, 0).reshape(count, -1)
            yield (variable.name, axis), rows, _signed(variable)
        if variable.name.endswith("_simplex__") and (places.shape or (1,))[-1] == count - 1:
            rows = places.reshape(-1, count - 1).T
            yield (variable.name, -1), np.vstack([rows, np.full(rows.shape[1], IMPLIED)]), False


def _with_any_key(kind: type[Family], members: Array, layout: Layout) -> Family:
    """Return a family whose key is unlikely to have ties. It is aimed when the mass is known."""
    rank = min(*members.shape, MOST_AXES) if kind is Rotation else 1
    key = np.cos(1.0 + np.arange(members.shape[1] * rank) ** 2).reshape(-1, rank)
    return kind(members, key * (members >= layout.n_tables).all(axis=0)[:, None], np.zeros(rank))


def _subsets(items: list, most: int) -> Iterator[tuple]:
    """Yield up to `most` subsets: the smallest and the largest first, as they are likeliest."""
    sizes = sorted(range(1, len(items) + 1), key=lambda n: min(n, len(items) - n + 0.5))
    subsets = (some for size in sizes for some in itertools.combinations(items, size))
    return itertools.islice(subsets, most)


def _guesses(layout: Layout, most: int) -> Iterator[tuple[set[Axis], Family]]:
    """Yield families that the shapes allow, each with the axes that it acts along."""
    lengths = {length for v in layout.sampled for length in v.shape} & set(
        range(2, MOST_LABELS + 1)
    )
    for count in sorted(lengths):
        for some in _subsets(list(_axes(layout, count)), most // (2 * len(lengths))):
            axes, rows, signed = zip(*some)
            if len({name for name, _ in axes}) == len(axes):
                for kind in (Signs, Relabelling)[not all(signed) :]:
                    yield set(axes), _with_any_key(kind, np.hstack(rows), layout)
    signed_variables = list(filter(_signed, layout.sampled))
    wholes = (
        x for n in range(_MOST_SIGNED) for x in itertools.combinations(signed_variables, n + 1)
    )
    for variables in itertools.islice(wholes, most // 2):
        members = np.concatenate([layout.places[v.name] for v in variables], axis=None)[None]
        axes = tuple((v.name, axis) for v in variables for axis in range(-1, len(v.shape)))
        yield set(axes), _with_any_key(Signs, members, layout)


def holds(target: Target, family: Family, states: Array, logp: Array, exactly: bool) -> bool:
    """Whether some states' copies have their densities: `exactly`, or nearly enough to share mu."""
    # A wrong guess mostly fails here, before the code that draws copies has to be compiled.
    for near in family.neighbours(states[:1])[:exactly]:
        if not abs(target.evaluate(near) - logp[0]) <= rounding(target, logp[:1]):
            return False
    rng, repeated = np.random.default_rng(0), np.repeat(states, _COPIES, axis=0)
    copies = Symmetry((family,)).scatter(repeated, rng)
    if family.order == 2:  # half of the random copies would be the states themselves
        copies[::_COPIES] = family.neighbours(states)[0]
    gaps = target.evaluate(copies).reshape(len(states), -1) - logp[:, None]
    if exactly:
        return bool((np.abs(gaps) <= rounding(target, logp)[:, None]).all())
    with np.errstate(invalid="ignore"):
        return bool((np.pad(gaps, [(0, 0), (0, 1)]).std(axis=1) < _UNEVEN).all())


def _parts_modes(target: Target, family: Family, states: Array, logp: Array) -> bool:
    """Whether the density falls far between some states and each of their nearest copies."""
    middles = [(states[:_COPIES] + x) / 2 for x in family.neighbours(states[:_COPIES])]
    dips = logp[:_COPIES] - target.evaluate(np.vstack(middles)).reshape(len(middles), -1)
    return bool((np.median(dips, axis=1) > _BARRIER).all())


def _is_smooth_at_seam(target: Target, state: Array, coordinates: Array) -> Array:
    """Say whose density runs straight on from one end of their range to the other."""
    shares, n = _ACROSS_THE_SEAM % 1, coordinates.size
    points = np.tile(state, (n, shares.size, 1))
    points[np.arange(n), :, coordinates] = special.logit(shares)
    values = target.evaluate(points.reshape(-1, state.size)).reshape(n, shares.size)
    with np.errstate(invalid="ignore"):
        steps = np.diff(values - np.log(shares * (1 - shares)))
        error = 100 * target.precision * np.abs(values[:, 0])
        return np.ptp(steps, axis=1) + error < _STRAIGHT * np.abs(steps[:, 1])


def _angles(target: Target, states: Array) -> list[Family]:
    layout = target.layout
    bounded = [layout.places[v.name] for v in layout.sampled if v.interval]
    # Moves of groups of integers are steered by terms that would misread a reduced angle.
    if not 0 < sum(x.size for x in bounded) <= _MOST_BOUNDED or target.terms.function:
        return []
    coordinates = np.concatenate(bounded, axis=None)
    smooth = [_is_smooth_at_seam(target, x, coordinates) for x in states[:_SEAM_CHECKS]]
    members = coordinates[np.mean(smooth, axis=0) > 0.5][None]
    size = members.size
    return [Angles(members, np.eye(size), np.full(size, math.pi))] if size else []


def guess_symmetry(target: Target, states: Array, logp: Array, most: int) -> Symmetry:
    """Return the families that hold at some states near the mass, among about `most` guesses."""
    layout, kept = target.layout, list[tuple[set[Axis], Family]]()
    hopeful = []
    for axes, family in _guesses(layout, most):
        # Most guesses fail at one copy of one state.
        cycle = np.roll(np.eye(family.count), 1, axis=0)
        element = cycle if isinstance(family, Relabelling) else np.diag(1 - 2 * cycle[0])
        if abs(target.evaluate(family.act(element, states[:1]))[0] - logp[0]) < 4 * _UNEVEN:
            hopeful.append((axes, family))
    hopeful.sort(key=lambda guess: (guess[1].count == 1, len(guess[0])))
    for exactly, (axes, family) in itertools.product((True, False), hopeful):
        if any(axes & old and not _go_together(other, family) for old, other in kept):
            continue
        if exactly and isinstance(family, Signs) and family.count > 1:
            rotation = _with_any_key(Rotation, family.members, layout)
            family = rotation if holds(target, rotation, states, logp, True) else family
        is_of_use = exactly or _parts_modes(target, family, states, logp)
        if is_of_use and holds(target, family, states, logp, exactly):
            kept.append((axes, family))
    # Signs go before the relabelling that moves them, and layers keep their order.
    kept.sort(key=lambda guess: (-guess[1].members.size, isinstance(guess[1], Relabelling)))
    angles = _angles(target, states) if target.native else []
    return Symmetry((*(family for _, family in kept), *angles))


def _go_together(one: Family, other: Family) -> bool:
    """Whether two families along the same axes are the two halves of signed relabellings."""
    kinds = {type(one), type(other)}
    return kinds == {Signs, Relabelling} and np.array_equal(one.members, other.members)
