"""Scan one coordinate through its prior with the rest held, and zoom in wherever it is rough.

A needle that falls between two points still shows there, as a break in an otherwise smooth curve.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from pymc_restore.core.arrays import Array
from pymc_restore.model.prior import Starts, snap
from pymc_restore.model.target import Target
from pymc_restore.search.laplace import Maximum

_ORDER = 4  # of the differences that measure roughness
_NEIGHBOURHOOD, _CONTRAST = 41, 50.0  # a point is rough if it is so many times its neighbours
_ZOOMS, _FEATURES, _ZOOM_POINTS = 2, 3, 256
_NEARBY = 40.0  # widths of a maximum, within which others often lie


class Line(NamedTuple):
    """States along a `direction`, by their value of coordinate `j`."""

    state: Array
    j: int
    direction: Array

    def at(self, values: Array) -> Array:
        """Return the state at each value."""
        return self.state + np.outer(values - self.state[self.j], self.direction)


def _rough_stretches(values: Array, precision: float) -> list[slice]:
    """Return the few stretches of an evenly spaced curve that are roughest for their place."""
    roughness = np.nan_to_num(np.abs(np.diff(values, _ORDER)), posinf=0.0)
    rounding = 1e3 * precision * (1 + np.nan_to_num(np.abs(values[_ORDER:]), posinf=0.0))
    contrast = roughness / (ndimage.median_filter(roughness, _NEIGHBOURHOOD) + rounding)
    labels, count = ndimage.label(ndimage.maximum_filter(contrast, _ORDER + 1) > _CONTRAST)
    stretches = (
        sorted((x for (x,) in ndimage.find_objects(labels)), key=lambda x: -contrast[x].max())
        if count
        else []
    )
    return [slice(x.start, x.stop + _ORDER) for x in stretches[:_FEATURES]]


def _zoomed(
    curve: Callable[[Array], Array], grid: Array, precision: float, zooms: int
) -> Iterator[tuple[Array, Array]]:
    """Yield a grid with its values, and then finer ones."""
    yield grid, (values := curve(grid))
    for stretch in _rough_stretches(values, precision) if zooms else ():
        ends, n = grid[stretch][[0, -1]], min(grid.size, _ZOOM_POINTS)
        yield from _zoomed(curve, np.linspace(ends[0], ends[1], n), precision, zooms - 1)


def _grid(centre: float, width: float, reach: float, n: int, shift: float) -> Array:
    """Space points evenly within a width of a centre, and ever further apart out to a reach."""
    return centre + width * np.sinh(
        np.arcsinh(reach / width) * (2 * (np.arange(n) + shift) / n - 1)
    )


def scan(
    target: Target, starts: Starts, known: Maximum, line: Line, n: int, shift: float
) -> tuple[Array, Array]:
    """Return about `n` rising values along a line, with their log densities.

    Most are spread like the prior, and the rest on the scales between a `known` maximum's and that.
    """
    layout, j = target.layout, line.j

    def curve(values: Array) -> Array:
        return np.fmax(target.evaluate(snap(layout, line.at(values))), -np.inf)

    grids = [_grid(starts.median[j], starts.spread[j], starts.reach[j], n - n // 4, shift)]
    cells = np.unique(np.rint(grids[0]).clip(layout.lower[j], layout.upper[j]))
    if j < layout.n_tables or (j < layout.n_discrete and 2 * cells.size < grids[0].size):
        return cells, curve(cells)  # about every value that the prior has
    reach = min(starts.reach[j], _NEARBY * np.sqrt(known.widths[j] * starts.spread[j]))
    grids.append(_grid(known.centre[j], known.widths[j], reach, n // 4, shift))
    with np.errstate(invalid="ignore", over="ignore"):
        found = [x for grid in grids for x in _zoomed(curve, grid, target.precision, _ZOOMS)]
    values, logp = map(np.concatenate, zip(*found))
    values, rows = np.unique(values.clip(layout.lower[j], layout.upper[j]), return_index=True)
    return values, logp[rows]


def other_peaks(values: Array, logp: Array, known: float, precision: float) -> Array:
    """Return the indices of a scan's local maxima, but for the one nearest to a `known` value."""
    tolerance = 1e-3 + 1e3 * precision * np.abs(logp[np.isfinite(logp)]).min(initial=0.0)
    curve = np.pad(np.maximum(logp, -1e300), 1, constant_values=-1e300)
    peaks = signal.find_peaks(curve, prominence=tolerance)[0] - 1
    return np.delete(peaks, np.abs(values[peaks] - known).argmin()) if peaks.size else peaks
