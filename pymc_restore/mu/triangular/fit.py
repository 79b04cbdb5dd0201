"""Fit components, and mixtures of them, to weighted states."""

from typing import NamedTuple

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout
from pymc_restore.mu.mixture import Mixture, log_radial_constant, log_sum
from pymc_restore.mu.triangular.component import MOST_DENSE, Component, Row, gaussian, safe_radius
from pymc_restore.mu.triangular.rows import RowFitter

_DEGREES_OF_FREEDOM = (100.0, 30.0, 10.0, 5.0, 3.0, 1.5)
_LEAST_SPLIT_GAIN = 0.03
_MOST_SPLIT_DRAWS = 5000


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
    return gaussian(blank.loc, blank.scale, basis, blank.tables)


def fit_component(sample: Sample, layout: Layout, hint: Component | None = None) -> Component:
    """Fit one component to draws alone. A `hint` lends its linear structure where they are few."""
    component, u = blank_component(sample, layout)
    n_effective, n_tables, scale = sample.n_effective, layout.n_tables, component.scale
    assert component.clip is not None
    component.mode = hint.mode if hint else 0
    if n_tables == layout.size:
        return component
    fitter = RowFitter(u, np.clip(u, *component.clip), sample.weights, n_effective)
    squares = np.zeros(len(u))
    for j in range(n_tables, layout.size):
        linear = None
        if hint is not None:
            linear = hint.rows[j].linear
            linear = linear * (scale / hint.scale)[: linear.size]
        row, latent = fitter.fit(j, linear)
        component.rows.append(row)
        squares += latent**2
    component.dof, component.radius = fit_radial(squares, sample, layout.size - n_tables)
    component.radius *= safe_radius(layout.size) + 1 / n_effective
    return component


def _log_parts(
    components: list[Component], weights: Array, sample: Sample, layout: Layout
) -> Array:
    return Mixture.of(components, weights, layout).log_parts(sample.states)


def _expectation_maximisation(
    sample: Sample, shares: Array, hints: list[Component], layout: Layout, steps: int
) -> tuple[list[Component], Array, Array] | None:
    """Return components, weights and log parts, or None if a component loses its draws."""
    for _ in range(steps):
        weights = sample.weights @ shares
        if weights.min() < 1e-3:
            return None
        parts = [sample.part(column) for column in shares.T]
        if min(part.n_effective for part in parts) < enough_to_fit(layout):
            return None
        hints = [fit_component(part, layout, hint) for part, hint in zip(parts, hints)]
        log_parts = _log_parts(hints, weights, sample, layout)
        shares = np.exp(log_parts - log_sum(log_parts)[:, None])
    return hints, weights, log_parts


def _n_parameters(component: Component) -> int:
    rows = component.rows
    terms = sum(len(r.mean_terms + r.scale_terms) + 5 * (r.warp is not None) for r in rows)
    return terms + sum(2 + min(row.linear.size, 20) for row in rows)


def split_component(
    sample: Sample, logp: Array, component: Component, layout: Layout
) -> tuple[list[Component], Array] | None:
    """Return two components and their weights, if they fit the sample clearly better.

    `logp` is the target's log density at the states, which shows where the fit falls short.
    """
    if len(logp) > _MOST_SPLIT_DRAWS:  # the halves are refitted later, so a rough fit will do
        levels = (np.arange(_MOST_SPLIT_DRAWS) + 0.5) / _MOST_SPLIT_DRAWS
        rows, counts = np.unique(np.cumsum(sample.weights).searchsorted(levels), return_counts=True)
        sample, logp = (
            Sample(sample.states[rows], counts / counts.sum(), sample.independence),
            logp[rows],
        )
    one = _log_parts([component], np.ones(1), sample, layout)[:, 0]
    u = np.clip((sample.states - component.loc) / component.scale, -5, 5)
    shortfall = np.exp(np.minimum(logp - one - sample.weights @ (logp - one), 5))
    best, choice = sample.weights @ one + _LEAST_SPLIT_GAIN, None
    for emphasis in (np.ones(len(u)), shortfall):
        rooted = u * np.sqrt(sample.weights * emphasis)[:, None]
        along = u @ np.linalg.eigh(rooted.T @ rooted)[1][:, -1]
        sides = [along > 0] if emphasis is not shortfall else [along > 0.5, shortfall > 1.3]
        for side in sides:
            shares = np.column_stack([side, ~side]) * 0.998 + 0.001
            fitted = _expectation_maximisation(sample, shares, [component] * 2, layout, steps=4)
            if fitted is None:
                continue
            extra = sum(map(_n_parameters, fitted[0])) - _n_parameters(component)
            score = sample.weights @ log_sum(fitted[2]) - 1.5 * max(extra, 0) / sample.n_effective
            if score > best:
                best, choice = score, fitted[:2]
    return choice
