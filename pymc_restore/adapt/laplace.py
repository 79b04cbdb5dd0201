"""The density's shape around a maximum, by differences that tolerate walls, kinks and scale."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_restore.backends.pymc.model import Target
from pymc_restore.core.arrays import Array
from pymc_restore.mu.triangular.component import Component, gaussian
from pymc_restore.mu.triangular.fit import smooth_table

_CHUNK_VALUES = 2_000_000
_HESSIAN_WORK = 5e9


@dataclass
class Maximum:
    """A local maximum with its normal approximation.

    `axes` has a row for each principal direction of the reals, one standard deviation long.
    `widths` are the marginal standard deviations, and zero for tables.
    """

    centre: Array
    height: float
    converged: bool
    axes: Array
    widths: Array
    tables: list[Array]
    log_mass: float
    hits: int = 1

    @cached_property
    def whitener(self) -> Array:
        """The matrix that turns a row of offsets into standard deviations along the axes."""
        return np.linalg.inv(self.axes)

    def component(self) -> Component:
        """Return the normal approximation as a component of mu."""
        widths = np.where(self.widths > 0, self.widths, 1.0)
        return gaussian(self.centre, widths, self.axes.T, self.tables)


class Surveyor:
    """Measures a target around one point."""

    def __init__(self, target: Target, centre: Array, height: float) -> None:
        self.target, self.centre, self.height = target, centre, height
        self.first = target.layout.n_discrete
        self.noise = target.precision * abs(height)

    def at(self, moves: Array, first: int | None = None) -> Array:
        """Return the change in log density for moves of the coordinates from `first` on."""
        first = self.first if first is None else first
        states = np.tile(self.centre, (len(moves), 1))
        states[:, first : first + moves.shape[1]] += moves
        return np.fmax(self.target.evaluate(states), -np.inf) - self.height

    def is_singular(self) -> bool:
        """Whether the density here is as narrow as rounding error, as deep in a funnel's neck.

        Its height is then an artefact, and says nothing of its mass.
        """
        reals = self.centre[self.first :]
        jolt = reals * max(4 * self.target.precision, 1e-11) * np.cos(np.arange(reals.size))
        return bool(reals.size and self.at(np.array([jolt, -jolt])).max() < -1 - 100 * self.noise)

    def is_top(self, axes: Array) -> bool:
        """Whether the density is lower a little way along every axis."""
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
        states = np.tile(self.centre, (2 * len(axes), 1))
        states[:, self.first :] += shift + step * np.vstack([axes, -axes])
        gradients = np.empty_like(states)
        gradients[~np.isfinite(self.target.evaluate(states, gradients))] = np.nan
        up, down = np.split(gradients[:, self.first :] @ axes.T, 2)
        hessian = (up - down) / (2 * step)
        return (hessian + hessian.T) / 2, (up + down).mean(axis=0) / 2

    def principal_axes(self, axes: Array) -> Array:
        """Turn any axes into those of the local normal approximation."""
        size, target = len(axes), self.target
        axes, sides = self.rescale(axes)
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
        tables, log_volume = self.tables()
        log_volume += np.log(integer_widths).sum() + np.linalg.slogdet(axes)[1]
        log_volume += (widths.size - n_tables) / 2 * np.log(2 * np.pi)
        return Maximum(
            self.centre, self.height, converged, axes, widths, tables, self.height + log_volume
        )
