"""Tensors that are linear in the latents, with coefficients that depend on the other unknowns.

A *factor* is an element of a tensor that depends on those others alone. A *feature* is a product
of factors, and a *symbol* is a feature times a latent, or times one. A tensor's *form* is a sparse
matrix, with a row for each element and a column for each symbol.
"""

from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from pymc_restore.core.arrays import Array

Form: TypeAlias = sparse.csr_array
CONSTANT = -1  # in place of a latent, or of a factor
_MOST_ENTRIES = 4_000_000
_MOST_FEATURES = 400_000  # each is a multiplication in every call of a map


class TooDense(Exception):
    """A form would take more memory and time than it could save."""


class _Pairs:
    """Numbers distinct pairs of integers, in the order in which they are met."""

    def __init__(self, first: Array, second: Array) -> None:
        self.first, self.second = first, second

    def number(self, first: Array, second: Array) -> Array:
        """Return each pair's number."""
        known = self.first.size
        first, second = np.append(self.first, first), np.append(self.second, second)
        keys = (first + 1) * (second.max() + 2) + second + 1
        _, earliest, inverse = np.unique(keys, return_index=True, return_inverse=True)
        kept = np.sort(earliest)
        self.first, self.second = first[kept], second[kept]
        return kept.searchsorted(earliest)[inverse[known:]]


class Symbols:
    """The symbols so far. Symbol 0 is the number one, and symbol 1 + j is place j's latent."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.features = _Pairs(np.array([CONSTANT]), np.array([CONSTANT]))  # (feature, factor)
        self._symbols = _Pairs(np.arange(CONSTANT, size), np.zeros(size + 1, int))
        self.factors: dict[Any, Array] = {}  # the numbers of each tensor's elements

    @property
    def latent(self) -> Array:
        """Each symbol's place in the flat vector, or `CONSTANT`."""
        return self._symbols.first

    @property
    def feature(self) -> Array:
        """Each symbol's feature."""
        return self._symbols.second

    def factors_of(self, tensor: Any, shape: tuple[int, ...]) -> Array:
        """Return the numbers of a tensor's elements as factors."""
        if tensor not in self.factors:
            count = sum(x.size for x in self.factors.values())
            self.factors[tensor] = count + np.arange(int(np.prod(shape))).reshape(shape)
        return self.factors[tensor]

    def form(self, size: int, rows: Array, symbols: Array, weights: Array) -> Form:
        """Return the form with these entries, added where they repeat."""
        form = Form((weights, (rows, symbols)), shape=(size, self.latent.size), dtype=float)
        form.eliminate_zeros()
        return form

    def widened(self, form: Form) -> Form:
        """Give a form a column for every symbol so far."""
        return Form((form.data, form.indices, form.indptr), (form.shape[0], self.latent.size))

    def ones(self) -> Form:
        """Return the form of the number one."""
        return self.form(1, np.zeros(1, int), np.zeros(1, int), np.ones(1))

    def support(self, form: Form) -> Array:
        """Say which places' latents are in a form."""
        return np.bincount(self.latent[form.indices] + 1, minlength=self.size + 1)[1:] > 0

    def total(self, forms: list[Form]) -> Form:
        """Add forms of one size."""
        return sum(map(self.widened, forms[1:]), self.widened(forms[0]))

    def combine(
        self, form: Form, size: int, rows: Array, sources: Array, weights: Array, factors: Array
    ) -> Form:
        """Return the form to whose `rows` are added some `sources`, times weights and factors."""
        counts = np.diff(form.indptr)[sources]
        if counts.sum() > _MOST_ENTRIES:
            raise TooDense
        picked = form[sources]
        symbols, factors = picked.indices.astype(int), np.repeat(factors, counts)
        if (scaled := factors != CONSTANT).any():
            features = self.features.number(self.feature[symbols[scaled]], factors[scaled])
            if self.features.first.size > _MOST_FEATURES:
                raise TooDense
            symbols[scaled] = self._symbols.number(self.latent[symbols[scaled]], features)
        weights = picked.data * np.repeat(weights, counts)
        return self.form(size, np.repeat(rows, counts), symbols, weights)

    def times(self, form: Form, factor: int) -> Form:
        """Multiply a whole form by one factor."""
        rows = np.arange(form.shape[0])
        return self.combine(
            form, rows.size, rows, rows, np.ones(rows.size), np.full(rows.size, factor)
        )

    def gather(self, form: Form, sources: Array) -> Form:
        """Return some rows of a form, and zero for a negative source."""
        rows = np.flatnonzero(sources.ravel() >= 0)
        plain = np.ones(rows.size), np.full(rows.size, CONSTANT)
        return self.combine(form, sources.size, rows, sources.ravel()[rows], *plain)

    def steps(self, form: Form, shape: tuple[int, ...], axis: int) -> Array:
        """Pair each latent that a cumulative sum adds just once with the last like it before.

        Written as differences of new latents, their sum has one term and not thousands.
        """
        entries = form.tocoo()
        latent, (pieces, times) = self.latent[entries.col], _lanes(entries.row, shape, axis)
        once = (np.bincount(latent + 1)[latent + 1] == 1) & (latent != CONSTANT)
        keys = np.array([entries.data, self.feature[entries.col], pieces])[:, once]
        order = np.lexsort([times[once], *keys])
        alike, chain = ~np.diff(keys[:, order]).any(axis=0), latent[once][order]
        return np.column_stack([chain[1:], chain[:-1]])[alike][::-1]

    def cumulative(self, form: Form, shape: tuple[int, ...], axis: int) -> Form:
        """Return a form's cumulative sum, without going through the terms that cancel."""
        entries = form.tocoo()
        pieces, times = _lanes(entries.row, shape, axis)
        order = np.lexsort([times, pieces, entries.col])
        rows, symbols, weights = entries.row[order], entries.col[order], entries.data[order]
        times, first = times[order], np.diff([pieces[order], symbols], prepend=-1).any(axis=0)
        totals = np.cumsum(weights)
        totals -= (totals - weights)[first][np.cumsum(first) - 1]
        until = np.where(np.append(first[1:], True), shape[axis], np.roll(times, -1))
        counts = (until - times) * (np.abs(totals) > 1e-9 * np.abs(weights))
        if counts.sum() > _MOST_ENTRIES:
            raise TooDense
        later = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        rows = np.repeat(rows, counts) + later * int(np.prod(shape[axis + 1 :]))
        return self.form(form.shape[0], rows, np.repeat(symbols, counts), np.repeat(totals, counts))


def _lanes(rows: Array, shape: tuple[int, ...], axis: int) -> tuple[Array, Array]:
    """Return the first row of each row's line along an axis, and its place on that line."""
    stride = int(np.prod(shape[axis + 1 :]))
    times = rows // stride % shape[axis]
    return rows - stride * times, times
