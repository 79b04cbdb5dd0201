"""From the predictors' forms and their sites to the arrays of a map."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pymc_restore.core.arrays import Array
from pymc_restore.model.latents.linear_forms import CONSTANT, TooDense
from pymc_restore.model.latents.predictors import CURVED, LINEAR
from pymc_restore.model.latents.reading import Latents
from pymc_restore.mu.conditional.cholesky import Pattern
from pymc_restore.mu.conditional.compiled import System

_MOST_DENSE_ROWS, _SHORTEST_DENSE_ROW = 4, 32
_MOST_TERMS, _MOST_PAIRS = 4e6, 1e9


class Sites(NamedTuple):
    """Row i's part of the log density is taken to be `slopes[i] e - precisions[i] e^2 / 2`.

    `tilts[k]` is how the slopes change with parameter k.
    """

    precisions: Array
    slopes: Array
    tilts: Array


def _elimination_order(graph: sparse.csr_array) -> Array:
    """Order by minimum degree, with the few latents that meet most others last."""
    size, degrees = graph.shape[0], np.diff(graph.indptr)
    last = degrees > max(10 * np.sqrt(size), 16)
    rest = np.flatnonzero(~last)
    if rest.size:
        matrix = (graph[rest][:, rest] + size * sparse.eye_array(rest.size)).tocsc()
        options = dict(diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        rest = rest[np.argsort(splu(matrix, "MMD_AT_PLUS_A", **options).perm_c)]
    return np.append(rest, np.flatnonzero(last))


def factor_pattern(graph: sparse.csr_array) -> Pattern:
    """Return the pattern of a symmetric matrix's factor: each column fills its parent's."""
    size, work = graph.shape[0], 0
    columns: list[list[int]] = []
    inherited: list[set[int]] = [{j} for j in range(size)]
    for j, neighbours in enumerate(np.split(graph.indices, graph.indptr[1:-1])):
        columns.append(column := sorted(inherited[j].union(neighbours[neighbours > j].tolist())))
        if len(column) > 1:
            inherited[column[1]].update(column[1:])
        inherited[j].clear()
        if (work := work + len(column) ** 2) > 50 * _MOST_TERMS:
            raise TooDense
    counts, rows = np.array([len(x) for x in columns]), np.concatenate(columns)
    starts, owners = np.append(0, np.cumsum(counts)), np.repeat(np.arange(size), counts)
    heads = np.flatnonzero(rows != owners)
    heads = heads[np.argsort(rows[heads], kind="stable")]
    parts = (
        starts,
        rows,
        rows[heads].searchsorted(np.arange(size + 1)),
        heads,
        starts[owners[heads] + 1],
    )
    return Pattern(*(x.astype(np.uint32) for x in parts))


class Assembly:
    """What all maps of some latents share, whatever their sites. Raises `TooDense`."""

    def __init__(self, latents: Latents) -> None:
        self.latents, places = latents, np.flatnonzero(latents.mask)
        self._n, varying = places.size, np.flatnonzero(latents.latent != CONSTANT)
        index = np.cumsum(latents.mask) - 1
        owners = sparse.csr_array(
            (
                latents.mask[latents.latent[varying]] * 1.0,
                (varying, index[latents.latent[varying]].clip(0)),
            ),
            (latents.latent.size, self._n),
        )
        left, right = (abs(x) @ owners for x in (latents.left, latents.right))
        counts = np.diff(left.indptr) * (latents.kinds == CURVED)
        usual = np.sort(np.append(counts, np.zeros(_MOST_DENSE_ROWS + 1)))[-1 - _MOST_DENSE_ROWS]
        self._dense = counts > max(2 * usual, _SHORTEST_DENSE_ROW)
        self._sparse = ~self._dense & (latents.kinds != LINEAR)
        sizes = [np.diff(x.indptr)[self._sparse] * 1.0 for x in (latents.left, latents.right)]
        pairs = sizes[0] @ sizes[1]
        if (
            pairs > _MOST_PAIRS
            or min(pairs, np.unique(latents.left.indices).size ** 2) > 2 * _MOST_TERMS
        ):
            raise TooDense
        graph = left[self._sparse].T @ right[self._sparse]
        graph = ((graph + graph.T) > 0).tocsr() * 1.0
        order = _elimination_order(graph)
        self.places, self.pattern = places[order], factor_pattern(graph[order][:, order])
        # The constant's rank follows every latent's, and r follows the pattern.
        ranks = np.full(latents.mask.size + 1, self._n)
        ranks[self.places] = np.arange(self._n)
        self._rank = ranks[latents.latent]
        columns = np.repeat(np.arange(self._n), np.diff(self.pattern.starts))
        self._keys = columns * self._n + self.pattern.rows

    @property
    def n_dense(self) -> int:
        """Number of rows that are kept out of the sparse factor."""
        return int(self._dense.sum())

    @cached_property
    def cost(self) -> float:
        """Rough nanoseconds of a map, the factors' function aside."""
        ones = np.ones(self.latents.kinds.size)
        sites = Sites(ones, ones, np.ones((len(self.latents.tilts), ones.size)))
        return map_cost(self.pattern, self.system(sites, np.empty(0)))

    def _terms(self, sites: Sites) -> tuple[Array, ...]:
        """Return each term's entry, its two symbols, and its weight."""
        latents, n, rank, linear = self.latents, self._n, self._rank, self._keys.size
        weights = sparse.diags_array(sites.precisions[self._sparse] / 2)
        pairs = latents.left[self._sparse].T @ (weights @ latents.right[self._sparse])
        pairs = (pairs + pairs.T).tocoo()
        row, column = rank[pairs.row], rank[pairs.col]
        entries = np.where(row == n, linear + column, self._keys.searchsorted(column * n + row))
        kept = (row >= column) & (column < n)
        pulls = -sites.slopes @ latents.left - sum(
            x @ y for x, y in zip(sites.tilts, latents.tilts)
        )
        pulled = np.flatnonzero(pulls * (rank < n))
        dense = latents.right[self._dense].tocoo()
        ranks = rank[dense.col]
        places = (
            linear + n + np.where(ranks < n, dense.row * n + ranks, self.n_dense * n + dense.row)
        )
        roots = np.sqrt(sites.precisions[self._dense])
        parts = [
            (entries[kept], pairs.row[kept], pairs.col[kept], pairs.data[kept]),
            (linear + rank[pulled], pulled, 0 * pulled, pulls[pulled]),
            (places, dense.col, 0 * dense.col, dense.data * roots[dense.row]),
        ]
        return tuple(map(np.concatenate, zip(*parts)))

    def system(self, sites: Sites, sources: Array) -> System:
        """Return the arrays of the map with these sites."""
        latents, (entries, one, other, weights) = self.latents, self._terms(sites)
        low, high = np.sort([latents.feature[one], latents.feature[other]], axis=0)
        first = 1 + latents.n_factors + len(latents.products)
        keys, made = np.unique((low * first + high)[low > 0], return_inverse=True)
        high[low > 0] = first + made
        size = self._keys.size + self._n + self.n_dense * (self._n + 1)
        terms = sparse.csr_array((weights, (entries, high)), (size, first + keys.size))
        products = np.vstack([latents.products, np.column_stack(np.divmod(keys, first))])
        indices = self.places, latents.differences, sources, products, terms.indptr, terms.indices
        return System._make([*(np.ravel(x).astype(np.uint32) for x in indices), terms.data])


def map_cost(pattern: Pattern, system: System) -> float:
    """Return the rough nanoseconds of a map, the factors' function aside."""
    lengths = (pattern.ends - pattern.heads).astype(float)
    last = pattern.rows[pattern.ends - 1].astype(float)
    runs = last - pattern.rows[pattern.heads] == lengths - 1
    updates = lengths @ np.where(runs, 0.15, 0.6) + 3 * lengths.size
    entries = 1.5 * system.term_starts.size + system.term_weights.size + system.products.size / 2
    return float(100 + 15 * system.places.size + 2 * pattern.rows.size + updates + entries)
