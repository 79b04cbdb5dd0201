"""The one test of whether two states share a mode."""

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.model.prior import snap
from pymc_restore.model.target import Target

_SHARES = np.array([0.04, 0.2, 0.45, 0.7, 0.96])  # near the ends too, where a narrow mode drops


def _wrapped(angles: Array) -> Array:
    return (angles + np.pi) % (2 * np.pi) - np.pi


def lowest_between(target: Target, starts: Array, ends: Array) -> Array:
    """Return the lowest log density on the line from each start to its end."""
    angles, lines = target.layout.angles, ends - starts
    lines[..., angles] = _wrapped(lines[..., angles])  # the short way round
    points = starts + _SHARES[:, None, None] * lines
    points[..., angles] = _wrapped(points[..., angles])
    logp = target.evaluate(snap(target.layout, points.reshape(-1, starts.shape[1])))
    return np.fmax(logp, -np.inf).reshape(_SHARES.size, -1).min(axis=0)
