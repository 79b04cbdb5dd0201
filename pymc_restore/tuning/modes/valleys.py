"""Gaps in a cloud of draws. One wide component of mu may well span several modes."""

import numpy as np

from pymc_restore._jit import Array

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
    below = np.minimum.accumulate(widths)[inner - _SIDE_CELLS]
    above = np.minimum.accumulate(widths[::-1])[::-1][inner + 1]
    with np.errstate(all="ignore"):
        depths = np.nan_to_num(gaps / np.maximum(below, above), posinf=0.0)
    # A ring's shadow is also densest at its two ends, but has no gap as wide as a side's bulk.
    shares = np.outer([0.25, 0.75], inner), inner + 1 + np.outer([0.25, 0.75], cells - inner - 1)
    bulks = [np.diff(np.quantile(draws, x / cells, axis=0), axis=0)[0] for x in shares]
    depths *= gaps > np.minimum(*bulks)
    cell, column = np.unravel_index(depths.argmax(), depths.shape)
    if depths[cell, column] < _DEPTH:
        return None
    return int(column), float(edges[inner[cell] : inner[cell] + 2, column].mean())
