"""Fit a component to the values of a log density, wherever those were found.

Weighted draws pin a parameter down only to their own noise. Values have none: a few for each
parameter suffice, and they need not follow the target.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.mu.triangular.component import Component, Row, safe_radius
from pymc_restore.mu.triangular.warp import KNOTS, unwarp_many, with_slopes

_POINTS_PER_PARAMETER, _MOST_PARAMETERS, _MOST_POINTS = 4, 700, 4000
_LINEAR, _CURVED, _PRODUCTS = range(3)
_BEND = 0.3  # the prior sd of any parameter that a normal does not have
_SHIFT, _LONGEST_STEP = 0.5, 0.3  # that of the others about their old values, and the most at once
_SHAPES = np.array([KNOTS / 2, np.abs(KNOTS) / 2])  # of a warp's log slope: skew, and tails
_MOST_STEPS, _SETTLED = 40, 0.01
_STUCK = 0.25  # a misfit that may be a local optimum
_NUDGE = 1e-5


class ValueFit(NamedTuple):
    """A component, and the sd of log(p / component) near the mass: before and after."""

    component: Component
    before: float
    after: float


class _RowModel:
    """One row's log density at the points, as a function of its parameters."""

    def __init__(self, j: int, row: Row, features: Array, richness: int) -> None:
        size, one = len(features) // 2, len(features) - 1
        mean = {(one, one): row.bias} | {(i, one): 0.0 for i in range(j)}
        scale = {(one, one): row.log_sd}
        self.n_plain, clipped = len(mean), range(size, size + j)
        if richness >= _CURVED:
            mean |= {(a, a): 0.0 for a in clipped}
            scale |= {(a, one): 0.0 for a in clipped}
        if richness >= _PRODUCTS:
            mean |= {(a, b): 0.0 for a in clipped for b in range(size, a)}
        linear = [(i, one, value) for i, value in enumerate(row.linear)]
        for terms, old in ((mean, linear + row.mean_terms), (scale, row.scale_terms)):
            for a, b, value in old:
                terms[a, b] = terms.get((a, b), 0.0) + value
        self.pairs, self.u = (list(mean), list(scale)), features[j]
        self.designs = [np.array([features[a] * features[b] for a, b in x]) for x in self.pairs]
        self.old_warp, self.shapes = row.warp, _SHAPES[: 2 * (richness >= _CURVED)]
        self.ends = np.cumsum([len(mean), len(scale)])
        self.start = np.array([*mean.values(), *scale.values(), *np.zeros(len(self.shapes))])
        self.bends = np.arange(self.start.size) >= self.n_plain
        self.bends[len(mean)] = False

    def regressed(self, weights: Array) -> Array:
        """Return parameters whose mean runs through the points, as if they were draws."""
        design, parameters = self.designs[0], np.zeros(self.start.size)
        gram = (design * weights) @ design.T + 1e-3 * np.eye(len(design))
        mean = parameters[: len(design)] = np.linalg.solve(gram, design @ (weights * self.u))
        parameters[len(design)] = np.log((self.u - mean @ design) ** 2 @ weights + 1e-12) / 2
        return parameters

    def _warp(self, shape: Array) -> Array:
        centre, log_slopes = 0.0, np.zeros(KNOTS.size)
        if self.old_warp is not None:
            centre, log_slopes = self.old_warp[0, KNOTS.size // 2], self.old_warp[1]
        return with_slopes(log_slopes + shape @ self.shapes, centre)

    def _of_scaled(self, scaled: Array, shape: Array) -> Array:
        z, log_slopes = np.empty((2, scaled.size))
        unwarp_many(self._warp(shape), scaled, z, log_slopes)
        return -(z**2) / 2 - log_slopes

    def _standardised(self, parameters: Array) -> tuple[Array, Array, Array]:
        mean, scale, shape = np.split(parameters, self.ends)
        log_sd = np.clip(scale @ self.designs[1], -30, 30)
        return (self.u - mean @ self.designs[0]) * np.exp(-log_sd), log_sd, shape

    def log_density(self, parameters: Array) -> Array:
        scaled, log_sd, shape = self._standardised(parameters)
        return self._of_scaled(scaled, shape) - log_sd

    def jacobian(self, parameters: Array) -> Array:
        scaled, log_sd, shape = self._standardised(parameters)
        here = self._of_scaled(scaled, shape)
        slope = (self._of_scaled(scaled + _NUDGE, shape) - here) / _NUDGE
        nudged = [self._of_scaled(scaled, shape + _NUDGE * x) for x in np.eye(shape.size)]
        of_mean, of_scale = -slope * np.exp(-log_sd), -slope * scaled - 1
        of_shape = [(x - here) / _NUDGE for x in nudged]
        return np.vstack([self.designs[0] * of_mean, self.designs[1] * of_scale, *of_shape])

    def row(self, parameters: Array) -> Row:
        mean, scale, shape = np.split(parameters, self.ends)
        terms = [[(*p, v) for p, v in zip(*x)] for x in zip(self.pairs, (mean, scale))]
        warp = self._warp(shape) if shape.size else self.old_warp
        linear, curved = mean[1 : self.n_plain], terms[0][self.n_plain :]
        return Row(linear, curved, terms[1][1:], float(mean[0]), float(scale[0]), warp)


def _parameters(size: int, richness: int) -> int:
    pairs = size * (size - 1) // 2
    counts = 2 * size + pairs, 2 * size + 2 * pairs, pairs * (size - 2) // 3
    return sum(counts[: richness + 1])


def _nearness(logp: Array, size: int, least: int) -> Array:
    """Weigh points by whether they are as high as the mass lies, or among the `least` highest."""
    drop = logp.max() - logp
    typical = size / 2 + 2 * np.sqrt(size / 2) + 1
    return 1 / (1 + np.minimum(drop / max(typical, np.sort(drop)[least - 1]), 1e3) ** 6)


def _weigh(errors: Array, nearness: Array) -> tuple[Array, Array, float]:
    """Return errors about their middle, their weights in a fit, and their sd.

    A fit that is too low somewhere makes long tours, and one that is too high only wastes draws.
    """
    errors = errors - np.quantile(errors, 0.5, weights=nearness, method="inverted_cdf")
    spread = 1.25 * float(np.minimum(np.abs(errors), 1e3) @ nearness / nearness.sum())
    scaled = errors / max(spread, 1.0)
    return errors, nearness * np.where(scaled < 0, 1 / (1 + scaled**2), 1.0), spread


def _least_squares(
    models: list[_RowModel], starts: list[Array], logp: Array, nearness: Array
) -> tuple[list, list]:
    """Return each row's parameters by Levenberg and Marquardt, and the misfits on the way."""
    ends = np.cumsum([model.start.size for model in models])[:-1]
    parameters = np.concatenate(starts)
    bends = np.concatenate([model.bends for model in models])
    usual = np.where(bends, 0.0, parameters)

    def errors_at(parameters: Array) -> Array:
        fitted = sum(m.log_density(x) for m, x in zip(models, np.split(parameters, ends)))
        return np.clip(np.nan_to_num(logp - fitted, nan=1e6), -1e30, 1e30)

    errors, weights, spread = _weigh(errors_at(parameters), nearness)
    misfits, damping = [spread], 1e-3
    for _ in range(_MOST_STEPS):
        # Values do not show where a density's mass is, and a fit to its far side can match them.
        ridge = (spread / np.where(bends, _BEND, _SHIFT)) ** 2
        shares = weights / weights.sum()

        def loss(errors: Array, parameters: Array) -> float:
            centred = errors - errors @ shares  # noqa: B023
            return float(centred**2 @ weights + ridge @ (parameters - usual) ** 2)  # noqa: B023

        jacobian = np.vstack([m.jacobian(x) for m, x in zip(models, np.split(parameters, ends))])
        rooted = (jacobian - (jacobian @ shares)[:, None]) * np.sqrt(weights)
        gram = rooted @ rooted.T + np.diag(ridge)
        pull = rooted @ (errors * np.sqrt(weights)) - ridge * (parameters - usual)
        before = loss(errors, parameters)
        while damping < 1e4 and np.isfinite(gram).all():
            damped = gram + np.diag(damping * np.diag(gram) + 1e-9)
            step = np.linalg.solve(damped, pull)
            trial = parameters + step / max(np.abs(step).max() / _LONGEST_STEP, 1)
            if (after := loss(new := errors_at(trial), trial)) < before:
                break
            damping *= 8
        else:
            break
        parameters, damping = trial, max(damping / 8, 1e-7)
        errors, weights, spread = _weigh(new, nearness)
        misfits.append(spread)
        if after > (1 - _SETTLED) * before or spread < _SETTLED:
            break
    return np.split(parameters, ends), misfits


def fit_to_values(old: Component, states: Array, logp: Array) -> ValueFit | None:
    """Improve a component's map, given log p less its tables. None if the points are too few."""
    first, size = len(old.tables), old.loc.size - len(old.tables)
    most = min(len(logp) // _POINTS_PER_PARAMETER, _MOST_PARAMETERS)
    if not 0 < _parameters(size, _LINEAR) <= most:
        return None
    # Too few points near the mass would leave a curved density to a fit that cannot bend.
    wanted = _parameters(size, _CURVED if 2 * _parameters(size, _CURVED) <= most else _LINEAR)
    least = min(int(1.3 * _POINTS_PER_PARAMETER * wanted), len(logp))
    nearness = _nearness(logp, size, least)
    rows = np.flatnonzero(nearness > 0.01)[-_MOST_POINTS:]
    u, logp, nearness = (states[rows] - old.loc) / old.scale, logp[rows], nearness[rows]
    most = min(most, nearness.sum() / _POINTS_PER_PARAMETER)
    richness = sum(_parameters(size, level) <= most for level in (_CURVED, _PRODUCTS))
    near = u[nearness >= np.median(nearness).clip(max=0.4)]
    clip = np.array([near.min(axis=0), near.max(axis=0)])
    clip += 0.15 * np.ptp(clip, axis=0) * [[-1], [1]]
    features = np.vstack([u.T, np.clip(u, *clip).T, np.ones(len(u))])
    models = [_RowModel(j, old.rows[j], features, richness) for j in range(first, first + size)]
    with np.errstate(all="ignore"):
        fitted, misfits = _least_squares(models, [m.start for m in models], logp, nearness)
        if misfits[-1] > _STUCK:
            starts = [model.regressed(nearness / nearness.sum()) for model in models]
            other, others = _least_squares(models, starts, logp, nearness)
            fitted, misfits = (
                (other, misfits + others) if others[-1] < misfits[-1] else (fitted, misfits)
            )
    new = [*old.rows[:first], *(model.row(x) for model, x in zip(models, fitted))]
    component = replace(old, rows=new, clip=clip, dof=np.inf, radius=safe_radius(size))
    return ValueFit(component, misfits[0], misfits[-1])
