"""Gaps in a cloud of draws. One wide component of mu may well span several modes."""

import numpy as np

from pymc_restore.core.arrays import Array

_CELL_DRAWS, _MOST_CELLS = 15, 100
_SIDE_CELLS = 2
_DEPTH = 8.0  # the density on both sides over that in the gap: two normals about 5 sds apart


def find_valley(draws: Array) -> tuple[int, float] | None:
    """Return the column of some independent draws with the clearest gap, and the gap's middle.

    Each column is cut into cells of equal mass, so that modes of any width are seen alike.
    """
    cells = min(len(draws) // _CELL_DRAWS, _MOST_CELLS)
    if cells <= 2 * _SIDE_CELLS or not draws.size:
        return None
    edges = np.quantile(draws, np.linspace(0, 1, cells + 1), axis=0)
    inner = np.arange(_SIDE_CELLS, cells - _SIDE_CELLS)
    gaps = edges[inner + 1] - edges[inner]
    widths = (edges[_SIDE_CELLS:] - edges[:-_SIDE_CELLS]) / _SIDE_CELLS
    # Only the nearer half of each side counts, since a ring's shadow is densest at its far ends.
    below = [widths[(i - _SIDE_CELLS) // 2 : i - _SIDE_CELLS + 1].min(axis=0) for i in inner]
    above = [widths[i + 1 : (i + 2 + len(widths)) // 2].min(axis=0) for i in inner]
    with np.errstate(all="ignore"):
        depths = np.nan_to_num(gaps / np.maximum(below, above), posinf=0.0)
    cell, column = np.unravel_index(depths.argmax(), depths.shape)
    if depths[cell, column] < _DEPTH:
        return None
    return int(column), float(edges[inner[cell] : inner[cell] + 2, column].mean())
