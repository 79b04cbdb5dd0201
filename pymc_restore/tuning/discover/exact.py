"""Find the symmetries that a density has exactly, from its values at a few states."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from pymc_restore.backends.pymc.model import Target
from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout
from pymc_restore.symmetry.compiled import MOST_AXES, MOST_LABELS
from pymc_restore.symmetry.families import IMPLIED, Angles, Family, Relabelling, Rotation
from pymc_restore.symmetry.group import Fold
from pymc_restore.tuning.discover.symmetry import WEIGHTS, casts, most_of, sign_changes, signed

_ROUNDING, _MOST_ROUNDING = 1e4, 0.01  # times the precision of a float, and in log density
_CHECKS = 32
_MOST_GUESSES = 150
_MOST_BOUNDED = 64  # coordinates to try as angles
_ACROSS_THE_SEAM = 1e-5 * np.array([-3, -1, 1, 3])  # shares of a turn
_SEAM_CHECKS, _STRAIGHT = 5, 0.05


def keeps_density(target: Target, logp: Array, copies: Array) -> bool:
    """Whether the copies of some states have their log densities, to rounding error."""
    rounding = np.minimum(_ROUNDING * target.precision * (1 + np.abs(logp)), _MOST_ROUNDING)
    # Far from the mass, rounding errors are larger and can do no harm.
    rounding = rounding + 1e-6 * (logp.max(initial=-np.inf) - logp)
    return bool((np.abs(target.evaluate(copies) - logp) <= rounding).all())


def _members(layout: Layout, cast: tuple, count: int, label: int | None = None) -> Array:
    """Return the coordinates of each label, or of one."""
    columns = []
    for variable, role in cast:
        own = layout.places[variable.name]
        if role == WEIGHTS:
            own = np.atleast_1d(own)
            own, role = np.append(own, np.full((*own.shape[:-1], 1), IMPLIED), axis=-1), -1
        columns.append(np.moveaxis(own, role, 0).reshape(count, -1))
    return np.hstack(columns)[slice(None) if label is None else [label]]


def _with_any_key(kind: type[Family], members: Array, layout: Layout) -> Family:
    """Return a family whose key is unlikely to have ties. It is aimed when the mass is known."""
    rank = min(*members.shape, MOST_AXES) if kind is Rotation else 1
    key = np.random.default_rng(0).normal(size=(members.shape[1], rank))
    return kind(members, key * (members >= layout.n_discrete).all(axis=0)[:, None], np.zeros(rank))


def _guesses(layout: Layout) -> Iterator[Family]:
    """Yield families that the variables' shapes allow, the larger groups first."""
    lengths = {length for v in layout.sampled for length in v.shape}
    for count in sorted(lengths & set(range(2, MOST_LABELS + 1)), reverse=True):
        for cast in casts(layout.sampled, count):
            axes = [(v, role) for v, role in cast if isinstance(role, int) or role == WEIGHTS]
            unbounded = [(v, role) for v, role in axes if signed(v)]
            for kind, members in (Rotation, unbounded), (Relabelling, axes):
                for some in most_of(members):
                    yield _with_any_key(kind, _members(layout, some, count), layout)
            for some in most_of(unbounded) if count <= MOST_AXES else ():
                for label in range(count):
                    yield _with_any_key(Rotation, _members(layout, some, count, label), layout)
    for some in sign_changes(layout.sampled):
        places = np.concatenate([layout.places[v.name] for v in some], axis=None)
        yield _with_any_key(Rotation, places[None], layout)


def _holds(target: Target, family: Family, states: Array, logp: Array) -> bool:
    """Try maps that generate the whole group: one at one state first, as most guesses fail."""
    count = family.count
    cycle = np.roll(np.eye(count), 1, axis=0) * (-1 if family.kind == Rotation.kind else 1)
    if not keeps_density(target, logp[:1], family.act(cycle, states[:1])):
        return False
    noise = np.random.default_rng(0).normal(size=(len(states), count, count))
    copies = family.act(cycle, states), family.unfold(states, noise), *family.neighbours(states)
    return all(keeps_density(target, logp, x) for x in copies)


def _is_smooth_at_seam(target: Target, state: Array, coordinates: Array) -> Array:
    """Say whose density runs straight on from one end of their range to the other."""
    shares, n = _ACROSS_THE_SEAM % 1, coordinates.size
    points = np.tile(state, (n, shares.size, 1))
    points[np.arange(n), :, coordinates] = special.logit(shares)
    values = target.evaluate(points.reshape(-1, state.size)).reshape(n, shares.size)
    with np.errstate(invalid="ignore"):
        steps = np.diff(values - np.log(shares * (1 - shares)))
        rounding = 100 * target.precision * np.abs(values[:, 0])
        return np.ptp(steps, axis=1) + rounding < _STRAIGHT * np.abs(steps[:, 1])


def _angles(target: Target, states: Array) -> list[Family]:
    layout = target.layout
    bounded = [layout.places[v.name] for v in layout.sampled if v.interval]
    # Moves of groups of integers are steered by terms that would misread a folded angle.
    if not 0 < sum(x.size for x in bounded) <= _MOST_BOUNDED or target.terms.function:
        return []
    coordinates = np.concatenate(bounded, axis=None)
    smooth = [_is_smooth_at_seam(target, x, coordinates) for x in states[:_SEAM_CHECKS]]
    members = coordinates[np.mean(smooth, axis=0) > 0.5][None]
    size = members.size
    return [Angles(members, np.eye(size), np.full(size, math.pi))] if size else []


def find_families(target: Target, states: Array, logp: Array) -> Fold:
    """Return the symmetries that hold at some states of positive density, not yet aimed."""
    rows = np.argsort(-logp, kind="stable")[:_CHECKS]
    states, logp, angles = states[rows], logp[rows], _angles(target, states[rows])
    found, taken = list[Family](), np.zeros(target.layout.size + 1, bool)  # the last is IMPLIED
    for _, family in zip(range(_MOST_GUESSES), _guesses(target.layout)):
        free = not taken[:-1][family.members[family.members != IMPLIED]].any()
        if free and family.key.any() and _holds(target, family, states, logp):
            found.append(family)
            taken[family.members] = True
    return Fold((*found, *angles))
