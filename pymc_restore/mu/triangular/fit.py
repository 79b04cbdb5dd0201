"""What every fit of a component shares: weighted states, their tables, and a radial law."""

from typing import NamedTuple

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout
from pymc_restore.mu.mixture import log_radial_constant
from pymc_restore.mu.triangular.component import MOST_DENSE, Component, Row, gaussian

_DEGREES_OF_FREEDOM = (100.0, 30.0, 10.0, 5.0, 3.0, 1.5)
_FLAT = 1e-12  # a conditional sd over the marginal one


class Sample(NamedTuple):
    """States with weights that sum to one. `independence` is ESS per draw, weights aside."""

    states: Array
    weights: Array
    independence: float = 1.0

    @property
    def n_effective(self) -> float:
        """Number of independent draws that the sample is worth."""
        return self.independence / (self.weights @ self.weights)

    def part(self, shares: Array) -> "Sample":
        """Reweight by each state's share, and drop the states that no longer count."""
        weights = self.weights * shares
        kept = weights > 1e-4 * (weights @ weights) / weights.sum()
        return Sample(self.states[kept], weights[kept] / weights[kept].sum(), self.independence)


def enough_to_fit(layout: Layout) -> float:
    """Return the effective number of draws below which a fit is mostly noise."""
    return 30 + 3 * min(layout.size, 40)


def smooth_table(probabilities: Array, n_effective: float, n_tables: int) -> Array:
    """Keep every value possible, at a cost that does not grow with the number of tables."""
    floor = min(0.5, max(np.sqrt(probabilities.size) / n_effective, 0.02 / n_tables))
    return (1 - floor) * probabilities / probabilities.sum() + floor / probabilities.size


def _standardise(sample: Sample, layout: Layout) -> tuple[Array, Array]:
    """Return a location and scale that a few far draws cannot move."""
    states, weights = sample.states, sample.weights
    loc, scale = np.zeros(layout.size), np.zeros(layout.size)
    for _ in range(4):
        loc = weights @ states
        scale = np.sqrt(weights @ (states - loc) ** 2)
        scale[: layout.n_discrete] = np.maximum(scale[: layout.n_discrete], 0.25)
        scale = np.maximum(scale, 1e-14 * np.abs(loc) + 1e-150)
        if (np.abs(states - loc) < 8 * scale).all():
            break
        states = np.clip(states, loc - 6 * scale, loc + 6 * scale)
    return loc, scale


def fit_radial(squares: Array, sample: Sample, size: int) -> tuple[float, float]:
    """Choose the degrees of freedom and scale of the latent law from its squared radii."""
    weights = sample.weights
    # The heavy copy already covers a few far draws.
    best = log_radial_constant(np.inf, 1, size) - weights @ np.minimum(squares, 3 * size + 20) / 2
    best, choice = best + 0.01 + 3 / sample.n_effective, (np.inf, 1.0)
    variance = 1.0
    for dof in _DEGREES_OF_FREEDOM:
        for _ in range(3):
            pull = weights / (dof + squares / variance)
            variance = (pull @ squares) / (size * pull.sum()) + 1e-12
        radius = np.sqrt(variance)
        decay = (dof + size) / 2 * weights @ np.log1p(squares / (dof * variance))
        score = log_radial_constant(dof, radius, size) - decay
        if score > best:
            best, choice = score, (dof, radius)
    return choice


def blank_component(sample: Sample, layout: Layout) -> tuple[Component, Array]:
    """Return a component with its tables but no other rows, and the standardised states."""
    n_effective, n_tables = sample.n_effective, layout.n_tables
    tables = []
    for j in range(n_tables):
        cells = (sample.states[:, j] - layout.lower[j]).astype(int)
        counts = np.bincount(cells, sample.weights, int(layout.upper[j] - layout.lower[j]) + 1)
        tables.append(smooth_table(counts, n_effective, n_tables))
    loc, scale = _standardise(sample, layout)
    u = (sample.states - loc) / scale
    # Polynomials are trusted a little way past the draws that carry weight, and no further.
    seen = u[sample.weights > 0.01 * (sample.weights @ sample.weights)]
    clip = np.clip(1.3 * np.array([seen.min(axis=0), seen.max(axis=0)]), -8, 8)
    return Component(loc, scale, [Row() for _ in range(n_tables)], tables, clip), u


def fit_normal(states: Array, layout: Layout, independence: float = 1.0) -> Component:
    """Fit a normal to equally weighted states, with correlations if they are enough to show."""
    n = len(states)
    blank, _ = blank_component(Sample(states, np.full(n, 1 / n), independence), layout)
    offsets = (states - blank.loc)[:, layout.n_discrete :] / np.sqrt(n)
    correlated = 1 < offsets.shape[1] < min(n / 10, MOST_DENSE) and not layout.n_tables
    basis = np.linalg.qr(offsets, mode="r").T if correlated else None
    # Repeated states can lie in a plane, or be one point.
    if basis is not None and (np.abs(np.diag(basis)) < _FLAT * blank.scale[-len(basis) :]).any():
        basis = None
    return gaussian(blank.loc, blank.scale, basis, blank.tables)
