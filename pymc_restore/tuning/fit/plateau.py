"""Find a plateau beneath a sharp peak, as a spike-and-slab prior or an outlier model makes.

One component fitted to both would suit neither, and walkers cross between them too seldom to
weigh them but too often to learn just one. The sign is a component that explains the density
all through its own bulk, while most of the weight falls on a few draws far outside.
"""

from typing import NamedTuple

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.mu.triangular.component import Component, gaussian
from pymc_restore.tuning.fit.importance import Round

_FEWEST_DRAWS = 60
_LEVEL = 0.5  # the largest interquartile range of log(p / mu) in a bulk that is explained
_FAR_ABOVE = np.log(30)
_LEAST_SHARE = 0.02
_LEAST_WIDENING = 4.0
_RING = 5.0  # draws whose distances differ by more belong to different plateaus
_DOF = 4.0


class Plateau(NamedTuple):
    """A first guess at a plateau, and its share of the mass that was credited to the peak."""

    component: Component
    share: float


def find_plateaus(result: Round, shares: Array, peak: Component) -> list[Plateau]:
    """Look around one component of a round, whose responsibilities are `shares`."""
    own = result.log_ratios[shares > 0.5]
    if own.size < _FEWEST_DRAWS:
        return []
    low, typical, high = np.quantile(own, [0.25, 0.5, 0.75])
    weights = result.weights * shares
    if high - low > _LEVEL or not weights.sum() > 0:
        return []
    outside = result.log_ratios > typical + _FAR_ABOVE
    excess = weights[outside] / weights.sum()
    squares = np.minimum(np.abs(result.states[outside] - peak.loc) / peak.scale, 1e100) ** 2
    radii, plateaus = np.sqrt(squares.sum(axis=1)), []
    while excess.sum() > _LEAST_SHARE:
        middle = radii[excess.argmax()]
        ring = excess * (radii >= middle / _RING) * (radii <= middle * _RING)
        excess = excess - ring
        tempered = np.sqrt(ring) / np.sqrt(ring).sum()  # a few draws have most of the weight
        widths = np.maximum(np.sqrt(tempered @ squares), 1.0)
        if ring.sum() > _LEAST_SHARE and widths.max() > _LEAST_WIDENING:
            component = gaussian(peak.loc, widths * peak.scale, None, peak.tables)
            component.dof, component.mode = _DOF, peak.mode
            plateaus.append(Plateau(component, ring.sum()))
    return plateaus
