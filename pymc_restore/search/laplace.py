"""The density's shape around a maximum, by differences that tolerate walls, kinks and scale."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.model.target import Target
from pymc_restore.mu.triangular.component import MOST_DENSE, Component, gaussian
from pymc_restore.mu.triangular.fit import smooth_table
from pymc_restore.search.blur import Blurred

_CHUNK_VALUES = 2_000_000
_HESSIAN_WORK = 5e9
_PROBES, _PROBE_PASSES, _NUDGE = 8, 6, 1e-3
_TRIAL_DRAWS = 8
SLACK = 10.0  # in log density, by which a normal may mispredict


@dataclass
class Maximum:
    """A local maximum with its normal approximation.

    `axes` has a row for each principal direction of the `dense` coordinates, one standard deviation
    long. Any others are independent. `widths` are the marginal standard deviations, and zero for
    tables. The true log mass may be about `doubt` above the approximation's.
    """

    centre: Array
    height: float
    converged: bool
    dense: Array
    axes: Array
    widths: Array
    tables: list[Array]
    log_mass: float
    doubt: float = 0.0
    objective: float = np.nan  # of the optimiser: the height, unless the density was blurred
    hits: int = 1

    @cached_property
    def _whitener(self) -> Array:
        return np.linalg.inv(self.axes)

    def standardised(self, states: Array) -> Array:
        """Return the offsets of some states in standard deviations, and zero for tables."""
        offsets = states - self.centre
        scores = offsets / np.where(self.widths > 0, self.widths, np.inf)
        scores[:, self.dense] = offsets[:, self.dense] @ self._whitener
        return scores

    def offsets(self, scores: Array) -> Array:
        """Return the offsets from the centre that have some standard scores."""
        offsets = scores * self.widths
        offsets[:, self.dense] = scores[:, self.dense] @ self.axes
        return offsets

    def steps(self, first: int) -> Array:
        """Return axes for the optimiser, over the coordinates from `first` on."""
        whole = self.dense.size == self.centre.size - first > 1
        return self.axes if whole else self.widths[None, first:]

    def component(self) -> Component:
        """Return the normal approximation as a component of mu."""
        widths = np.where(self.widths > 0, self.widths, 1.0)
        return gaussian(self.centre, widths, self.axes.T, self.tables, places=self.dense)


def predicted_drops(known: list[Maximum], states: Array, first: int) -> Array:
    """Return how far below the highest of some maxima their normals put each state."""
    top, predicted = max(x.height for x in known), np.full(len(states), np.inf)
    for x in known:
        offsets = x.standardised(states)[:, first:]
        predicted = np.fmin(predicted, top - x.height + np.einsum("ij,ij->i", offsets, offsets) / 2)
    return predicted


class LocalShape:
    """Measures a target around one point, or a `blurred` form of it.

    Axes over the reals are a row for each direction, or a single row of scales.
    """

    def __init__(
        self, target: Target, centre: Array, blurred: Target | Blurred | None = None
    ) -> None:
        self.target, self.centre, self._measured = target, centre, blurred or target
        self.first, self.height = target.layout.n_discrete, self._measured.evaluate(centre[None])[0]
        self.noise = target.precision * abs(self.height)

    def at(self, moves: Array, first: int | None = None) -> Array:
        """Return the change in log density for moves of the coordinates from `first` on."""
        first = self.first if first is None else first
        states = np.tile(self.centre, (len(moves), 1))
        states[:, first : first + moves.shape[1]] += moves
        return np.fmax(self._measured.evaluate(states), -np.inf) - self.height

    def _gradients(self, moves: Array) -> Array:
        states = np.tile(self.centre, (len(moves), 1))
        states[:, self.first :] += moves
        gradients = np.empty_like(states)
        gradients[~np.isfinite(self._measured.evaluate(states, gradients))] = np.nan
        return gradients[:, self.first :]

    def is_singular(self) -> bool:
        """Whether the density here is as narrow as rounding error, as deep in a funnel's neck.

        Its height is then an artefact, and says nothing of its mass.
        """
        reals = self.centre[self.first :]
        jolt = reals * max(4 * self.target.precision, 1e-11) * np.cos(np.arange(reals.size))
        return bool(reals.size and self.at(np.array([jolt, -jolt])).max() < -1 - 100 * self.noise)

    def is_top(self, axes: Array) -> bool:
        """Whether the density is lower a little way along every axis, or along the one row."""
        return bool((self.at(0.3 * np.vstack([axes, -axes])) < 0.02 + 100 * self.noise).all())

    def rescale(self, axes: Array, first: int | None = None, least: float = 0.0) -> tuple:
        """Scale each axis to one standard deviation. Also return its open side, if it has one."""
        goal = max(1.0, 1e4 * self.noise)
        sizes, sides, bends = np.ones(len(axes)), np.zeros(len(axes)), np.ones(len(axes))
        below, above = np.zeros(len(axes)), np.full(len(axes), np.inf)
        left = np.arange(len(axes))
        for _ in range(16):
            if not left.size:
                break
            moves = axes[left] * sizes[left, None]
            up, down = np.split(self.at(np.vstack([moves, -moves]), first), 2)
            sides[left] = np.isfinite(up) * 1.0 - np.isfinite(down)
            bend = np.abs(np.where(sides[left] == 0, up + down, 2 * np.maximum(up, down))) / goal
            bends[left] = bend
            above[left] = np.where(bend > 1, sizes[left], above[left])
            below[left] = np.where(bend > 1, below[left], sizes[left])
            found = (bend > 0.5) & (bend < 2) | (above[left] < 1.5 * below[left])
            found |= (bend > 1) & (sizes[left] <= least)
            left, bend = left[~found], bend[~found]
            guess = sizes[left] * np.clip(bend, 1e-4, 1e4) ** -0.5
            bracketed = (below[left] > 0) & (above[left] < np.inf)
            middle = np.sqrt(below[left] * np.minimum(above[left], 1e100))
            sizes[left] = np.maximum(np.where(bracketed, middle, guess), least)
        sizes /= np.sqrt(goal * np.clip(bends, 0.5, 4))
        return axes * sizes[:, None], sides

    def _derivatives_from_values(self, axes: Array, shift: Array, step: float) -> tuple:
        def even_part(moves: Array) -> tuple[Array, Array]:
            up, down = np.split(self.at(shift + step * np.vstack([moves, -moves])) - middle, 2)
            return (up + down) / step**2, (up - down) / (2 * step)

        middle = self.at(shift[None])[0]
        bends, gradient = even_part(axes)
        hessian = np.diag(bends)
        rows, columns = np.tril_indices(len(axes), -1)
        chunk = _CHUNK_VALUES // self.centre.size
        for start in range(0, rows.size, chunk):
            i, j = rows[start : start + chunk], columns[start : start + chunk]
            mixed = (even_part(axes[i] + axes[j])[0] - bends[i] - bends[j]) / 2
            hessian[i, j] = hessian[j, i] = mixed
        return hessian, gradient

    def _derivatives_from_gradients(self, axes: Array, shift: Array, step: float) -> tuple:
        up, down = np.split(self._gradients(shift + step * np.vstack([axes, -axes])) @ axes.T, 2)
        hessian = (up - down) / (2 * step)
        return (hessian + hessian.T) / 2, (up + down).mean(axis=0) / 2

    def conditional_widths(self, scales: Array) -> Array:
        """Return each real's width with the others held, from a guess at those.

        For many, a few gradients in random directions show the size of each row of the Hessian.
        """
        if scales.size <= MOST_DENSE or not self.target.has_gradient:
            return np.diag(self.rescale(np.diag(scales))[0])
        rng, step = np.random.default_rng(0), max(_NUDGE, np.sqrt(1e5 * self.noise))
        for _ in range(_PROBE_PASSES):
            moves = step * scales * rng.choice([-1.0, 1.0], (_PROBES, scales.size))
            there = self._gradients(np.vstack([0 * scales, moves]))
            sizes = np.sqrt(np.mean((there[1:] - there[0]) ** 2, axis=0)) * scales / step
            scales = scales / np.sqrt(np.nan_to_num(sizes, nan=1e2).clip(1e-2, 1e8))
        return scales

    def principal_axes(self, axes: Array) -> Array:
        """Turn any axes into those of the local normal approximation: independent ones, if many."""
        size, target = axes.shape[1], self.target
        if size > MOST_DENSE:
            return self.conditional_widths(axes[0])[None]
        axes, sides = self.rescale(np.diag(axes[0]) if len(axes) == 1 else axes)
        by_gradient = target.has_gradient and size > 3
        calls = 6 * size if by_gradient else size**2
        if size < 2 or calls > max(_HESSIAN_WORK / target.cost, 1000):
            return axes
        step = min(max(0.03 if target.native else 0.1, np.sqrt(1e5 * self.noise)), 1.0)
        derivatives = (
            self._derivatives_from_gradients if by_gradient else self._derivatives_from_values
        )
        for _ in range(4):
            # Beside a wall, the differences are taken a little way inside.
            with np.errstate(invalid="ignore", over="ignore"):
                hessian, gradient = derivatives(axes, 1.5 * step * sides @ axes, step)
            if not np.isfinite(hessian).all():
                break
            curvatures, directions = np.linalg.eigh(hessian)
            curvatures = np.maximum(np.abs(curvatures), 1e-8)
            if sides.any():  # a slope that runs into a wall confines the mass too
                precision = directions * curvatures @ directions.T + np.outer(gradient, gradient)
                curvatures, directions = np.linalg.eigh(precision)
                curvatures = np.maximum(curvatures, 1e-8)
            axes, sides = self.rescale((directions / np.sqrt(curvatures)).T @ axes)
            if curvatures.min() > 0.01:  # else the long axes are poorly resolved: measure again
                break
        return axes

    def tables(self) -> tuple[list[Array], float]:
        """Return each table's conditional distribution, and the log of the mass that they add."""
        layout, tables, log_volume = self.target.layout, [], 0.0
        for j in range(layout.n_tables):
            values = np.arange(layout.lower[j], layout.upper[j] + 1)
            odds = np.exp(np.minimum(self.at(values[:, None] - self.centre[j], j), 0))
            log_volume += np.log(odds.sum())
            tables.append(smooth_table(odds**0.8, 20 * layout.n_tables, layout.n_tables))
        return tables, log_volume

    def maximum(self, axes: Array, converged: bool) -> Maximum:
        """Describe the point as a maximum, given its principal axes."""
        n_tables = self.target.layout.n_tables
        steps, _ = self.rescale(np.eye(self.first - n_tables), n_tables, least=1.0)
        integer_widths = np.diag(steps)
        widths = np.concatenate([np.zeros(n_tables), integer_widths, np.linalg.norm(axes, axis=0)])
        tables, log_mass = self.tables()
        dense = np.arange(self.first, widths.size)
        if not len(axes) == dense.size > 0:
            dense, axes = dense[:0], np.empty((0, 0))
        height = self.target.evaluate(self.centre[None])[0]
        log_mass += np.log(np.delete(widths, dense)[n_tables:]).sum() + np.linalg.slogdet(axes)[1]
        log_mass += height + (widths.size - n_tables) / 2 * np.log(2 * np.pi)
        found = Maximum(self.centre, height, converged, dense, axes, widths, tables, log_mass)
        found.doubt = _doubt(self.target, found)
        return found


def _doubt(target: Target, found: Maximum) -> float:
    """Measure how far the density is from its normal approximation, at a few draws of that."""
    scores = np.random.default_rng(0).standard_normal((_TRIAL_DRAWS, found.centre.size))
    scores[:, : target.layout.n_discrete] = 0
    drops = found.height - np.fmax(target.evaluate(found.centre + found.offsets(scores)), -np.inf)
    # A maximum away from the mass, as in a hierarchy, is out by about one for each coordinate.
    return float(min(np.median(np.abs(drops - (scores**2).sum(axis=1) / 2)), found.centre.size))
