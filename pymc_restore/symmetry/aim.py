"""Aim a symmetry's weight, so that its boundaries lie where there is least mass."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_restore.core.arrays import Array
from pymc_restore.symmetry.families import Angles, Family, Relabelling, Rotation, Signs
from pymc_restore.symmetry.group import Symmetry

_FADE = 12.0  # the log weight that a distinct copy loses
_APART = 1.0  # in sds; a copy that is nearer than this needs no reduction
_NOISE = 2.5  # how far a draw may be from its maximum, in sds
_SHARPEST = 1e8


class Sights(NamedTuple):
    """States where the mass is, the heaviest first, with widths. They are maxima or else draws."""

    states: Array
    widths: Array
    covariance: Array | None  # of the first, if it is a maximum
    heavy: int  # how many of them hold most of the mass


def _sharpness(apart: Array) -> Array:
    """Return a slope per sd that hides a distinct copy, but hardly bends a mode at the boundary."""
    return np.minimum(apart, _FADE / (apart + 1e-300))


def _relabelling(family: Family, sights: Sights, usable: Array) -> Family | None:
    """Order the labels by the coordinate that parts them best."""
    columns = np.flatnonzero(usable[family.members].all(axis=0) & family.key.any(axis=1))
    if not columns.size:
        return None
    values, widths = (x[:, family.members[:, columns]] for x in sights[:2])
    order = np.argsort(values, axis=1)
    values, widths = (np.take_along_axis(x, order, axis=1) for x in (values, widths))
    sds = np.hypot(widths[:, 1:], widths[:, :-1]) + 1e-300
    apart = np.maximum(np.diff(values, axis=1) / sds - _NOISE * (sights.covariance is None), 0)
    if apart.max() < _APART:
        return None
    best = np.log1p(apart[: sights.heavy]).sum(axis=(0, 1)).argmax()
    sharpness = np.median((_sharpness(apart) / sds)[: sights.heavy, :, best].max(axis=1))
    key = np.eye(family.members.shape[1], 1, -columns[best])
    return replace(family, key=key, tuning=np.array([sharpness]))


def _signs(family: Family, sights: Sights, usable: Array, alone: bool) -> Family | None:
    """Fix each label's sign by the coordinate that is furthest from zero.

    If no relabelling goes with them, the signs that are `alone` and free to change are left out.
    """
    columns = np.flatnonzero(usable[family.members].all(axis=0))
    values, sds = (np.abs(x[: sights.heavy, family.members[:, columns]]) for x in sights[:2])
    apart = np.maximum(values / (sds + 1e-300) - _NOISE * (sights.covariance is None), 0)
    if apart.max(initial=0) < _APART:
        return None
    best = np.log1p(apart).sum(axis=(0, 1)).argmax()
    sharpness = np.median((_sharpness(apart) / (sds + 1e-300))[..., best].max(axis=1))
    key = np.eye(family.members.shape[1], 1, -columns[best])
    members = family.members[(apart[..., best] > _APART).any(axis=0)] if alone else family.members
    return Signs(members, key, np.array([sharpness])) if len(members) else None


def _rotation(family: Family, sights: Sights, usable: Array) -> Family | None:
    """Take the frame along the heaviest state's singular vectors, in standard deviations."""
    widths = np.hypot.reduce(family.rows(sights.widths[:1])[0]) / math.sqrt(family.count) + 1e-300
    widths = np.where(usable[family.members].all(axis=0), widths, np.inf)
    _, sizes, axes = np.linalg.svd(family.rows(sights.states) / widths, full_matrices=False)
    noise = (sum(map(math.sqrt, family.members.shape)) + _NOISE) * (sights.covariance is None)
    apart = np.sqrt(np.maximum(np.minimum(sizes, _SHARPEST) ** 2 - noise**2, 0))
    if apart.max() < _APART:
        return None
    rank = family.tuning.size
    sharpness = np.minimum(apart[0, :rank] ** 2, _SHARPEST) * (apart[0, :rank] > _APART)
    if rank == family.count:
        sharpness[-1] = _sharpness(apart[0, rank - 1])
    return replace(family, key=axes[0, :rank].T / widths[:, None], tuning=sharpness)


def _narrowest_sums(covariance: Array) -> Array:
    """Return whole-number combinations that vary little, by Gauss's reduction of each pair."""
    key = np.eye(len(covariance))
    for _ in range(4 * len(key)):
        gram = key.T @ covariance @ key
        times = np.rint(gram / np.diag(gram) - np.eye(len(key))).clip(-2, 2)
        gains = (2 * times * gram - times**2 * np.diag(gram)) / np.diag(gram)[:, None]
        i, j = np.unravel_index(gains.argmax(), gains.shape)
        if not gains[i, j] > 0.3:
            break
        key[:, i] -= times[i, j] * key[:, j]
    return key


def _angles(family: Family, sights: Sights, others: Symmetry) -> Family:
    """Centre the windows on the heaviest state, and lay them along any ridge through it."""
    columns, state, key = family.members[0], others.canonical(sights.states[:1]), family.key
    shares = special.expit(state[0, columns])
    if sights.covariance is not None:
        # Reduction may have moved these coordinates, and their covariances go with them.
        nudge = 1e-9 * np.diag(sights.widths[0])
        moves = (others.canonical(sights.states[0] + nudge) - state)[:, columns]
        moves *= shares * (1 - shares) / (np.diag(nudge)[:, None] + 1e-300)
        key = _narrowest_sums(moves.T @ sights.covariance @ moves + 1e-300 * key)
    return replace(family, key=key, tuning=math.tau * shares @ key)


def aim(found: Symmetry, sights: Sights) -> Symmetry:
    """Return those families that move some of the mass, each with a weight that suits it."""
    aimed, reduced = list[Family](), sights
    relabelled = [x.members for x in found.families if isinstance(x, Relabelling)]
    for index, family in enumerate(found.families):
        usable, fitted = found.usable(index, sights.states.shape[1]), None
        if isinstance(family, Angles):
            aimed.append(_angles(family, sights, Symmetry(tuple(aimed))))
        elif isinstance(family, Signs):
            alone = not any(np.isin(family.members, x).any() for x in relabelled)
            fitted = _signs(family, reduced, usable, alone)
        else:
            fitted = (_rotation if isinstance(family, Rotation) else _relabelling)(
                family, reduced, usable
            )
        if fitted:
            aimed.append(fitted)
            reduced = reduced._replace(states=fitted.canonical(reduced.states))
    return Symmetry(tuple(aimed))
