"""Fit a component to draws and gradients, in time and memory that are linear in the dimension."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout
from pymc_restore.mu.triangular import scores
from pymc_restore.mu.triangular.component import (
    MOST_DENSE,
    Component,
    Row,
    gaussian,
    safe_radius,
    trimmed,
)
from pymc_restore.mu.triangular.fit import Sample, blank_component, fit_radial
from pymc_restore.mu.triangular.warp import KNOTS

MOST_PARENTS = 16
_DRAWS_PER_DENSE_PARENT = 2.0
_NEGLIGIBLE_VARIANCE = 0.03  # of log(p / mu), if every row leaves out a term
_BATCHES = 12  # whose means show how slowly each coordinate mixed
_MOST_DRAWS, _MOST_VALUES = 4000, 1_500_000  # of a fit without gradients
_VALUES_A_CALL = 500_000  # compiled code cannot hear Ctrl-C


class Sparsity(NamedTuple):
    """What each coordinate may depend on: `dense` leading ones, and a few other `parents`."""

    dense: Array
    parents: Array  # (coordinate, rank): strongest first, then -1


def leading_parents(size: int) -> Sparsity:
    """Return what to assume without gradients: small variables, which come first, govern."""
    parents = np.tile(np.arange(MOST_PARENTS), (size, 1))
    rows = np.arange(size)
    parents[parents >= rows[:, None]] = -1
    return Sparsity(np.where(rows <= MOST_DENSE, rows, 0), parents)


def _parents_in(states: Array) -> Sparsity:
    """Rank each coordinate's earlier ones by how its value or its size follows theirs."""
    size = states.shape[1]
    if size > MOST_DENSE:
        return leading_parents(size)
    offsets = states - np.median(states, axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        squares = np.nan_to_num(np.corrcoef(offsets.T, np.abs(offsets).T)) ** 2
    strengths = np.tril(squares.reshape(2, size, 2, size).sum(axis=(0, 2)) + 1, -1)
    parents = np.full((size, MOST_PARENTS), -1)
    parents[:, :size] = np.argsort(-strengths, axis=1, kind="stable")[:, :MOST_PARENTS]
    parents[parents >= np.arange(size)[:, None]] = -1
    return Sparsity(np.arange(size), parents)


def _row(fitted: scores.Fitted, j: int, dense: int, negligible: float) -> Row:
    count = fitted.counts[j]
    bias, log_sd, *values = fitted.coefficients[j, :count].tolist()
    terms: tuple[list, ...] = [], [], [], []
    for (kind, a, b), value in zip(fitted.terms[j, 2:count].tolist(), values):
        terms[kind].append((a, b, value))
    warp = fitted.warps[j] if terms[scores.SKEW] or terms[scores.KURTOSIS] else None
    row = Row(mean_terms=terms[scores.MEAN], scale_terms=terms[scores.SCALE], warp=warp)
    row.bias, row.log_sd = bias, log_sd
    if dense:
        row.linear = trimmed(fitted.linear[j, :dense], np.exp(log_sd), negligible)
    return row


def fit_diagonal(sample: Sample, gradients: Array, layout: Layout) -> Component:
    """Return the independent normals closest to some draws in Fisher divergence.

    However few and close the draws are, the widths come out between conditional and marginal.
    """
    component, _ = blank_component(sample, layout)
    reals = slice(layout.n_discrete, None)
    states, gradients, scale = sample.states[:, reals], gradients[:, reals], component.scale[reals]
    variance = np.minimum(scale / (gradients.std(axis=0) + 1e-300), (10 * scale) ** 2)
    shift = np.clip(variance * gradients.mean(axis=0), -3 * scale, 3 * scale)
    component.loc[reals], component.scale[reals] = states.mean(axis=0) + shift, np.sqrt(variance)
    return gaussian(component.loc, component.scale, None, component.tables)


def fit_sparse(
    sample: Sample, gradients: Array | None, sparsity: Sparsity, layout: Layout
) -> Component:
    """Fit one component to equally weighted draws, and to the gradients there if there are any."""
    # A wide integer's mass fills its cell, though local moves keep to one point of it.
    states, wide = sample.states.copy(), slice(layout.n_tables, layout.n_discrete)
    cells = np.rint(states[:, wide])
    states[:, wide] = cells + np.random.default_rng(0).uniform(-0.5, 0.5, cells.shape)
    component, u = blank_component(Sample(states, sample.weights, sample.independence), layout)
    (n, size), first = u.shape, layout.n_tables
    centre = u.mean(axis=0)  # so that the dense parents are orthogonal to a constant
    component.loc, u = component.loc + centre * component.scale, u - centre
    assert component.clip is not None
    features = np.empty((2 * size + 1, n))
    features[:size], features[size:-1], features[-1] = u.T, np.clip(u, *component.clip).T, 1.0
    scaled = np.full((size, n), np.nan)
    if gradients is not None:
        scaled[layout.n_discrete :] = (gradients * component.scale).T[layout.n_discrete :]
    enough = np.sqrt(n * sample.n_effective)  # the gradients of close draws still differ
    dense = np.where(sparsity.dense * _DRAWS_PER_DENSE_PARENT < enough, sparsity.dense, 0)
    parents = np.where((dense < sparsity.dense)[:, None], -1, sparsity.parents)
    leading = features[: dense.max()]
    factor = np.linalg.cholesky(leading @ leading.T / n + 1e-11 * np.eye(len(leading)))
    unwhiten = np.ascontiguousarray(
        linalg.solve_triangular(factor, np.eye(len(factor)), lower=True)
    )
    batches = np.array([x.mean(axis=0) for x in np.array_split(u, _BATCHES)])
    slowness = np.maximum(batches.var(axis=0) * n / _BATCHES / 1.5, 1 / sample.independence)
    least_gain = _NEGLIGIBLE_VARIANCE / size
    data = scores.Data(
        features, scaled, unwhiten @ leading, unwhiten, dense, parents, slowness, least_gain
    )
    fitted = scores.Fitted(
        np.zeros(size, np.int64),
        np.zeros((size, scores.MOST_TERMS, 3), np.int64),
        np.zeros((size, scores.MOST_TERMS)),
        np.zeros((size, len(leading))),
        np.tile([KNOTS, np.zeros(KNOTS.size)], (size, 1, 1)),
        np.zeros(n),
    )
    work, rows = scores.make_work(n, len(leading)), _VALUES_A_CALL // n + 1
    for stop in range(size, first, -rows):
        scores.fit_rows(data, fitted, work, max(stop - rows, first), stop)
    component.rows += [_row(fitted, j, dense[j], least_gain) for j in range(first, size)]
    if first < size:
        # Draws that have yet to spread out must not shrink what the gradients showed.
        squares = np.minimum(fitted.squares, np.quantile(fitted.squares, 0.95))
        squares *= max(1.0, (size - first) / squares.mean())
        component.dof, component.radius = fit_radial(squares, sample, size - first)
        component.radius *= safe_radius(size)
    return component


def fit_component(sample: Sample, layout: Layout) -> Component:
    """Fit one component to weighted draws alone."""
    n = max(min(len(sample.states), _MOST_DRAWS, _MOST_VALUES // layout.size), 2 * _BATCHES)
    states = sample.states[np.cumsum(sample.weights)[:-1].searchsorted((np.arange(n) + 0.5) / n)]
    even = Sample(states, np.full(n, 1 / n), min(sample.n_effective / n, 1.0))
    return fit_sparse(even, None, _parents_in(states), layout)
