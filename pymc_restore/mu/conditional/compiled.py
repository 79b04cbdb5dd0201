"""The compiled map from standard normal coordinates to the latents, and its gradient.

Given the other unknowns, the latents u have the energy u'Pu / 2 + r'u, plus a few dense rows. The
entries of all those are sums of *products* of *factors*, which a function of the model gives.
"""

from typing import NamedTuple

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.jit.callback import try_call
from pymc_restore.jit.decorators import copy, dot, inlined, inner, plugin
from pymc_restore.jit.density import IS_HELD, JACOBIAN, TO_MODEL, WHITENED_GRADIENT
from pymc_restore.mu.conditional import cholesky, low_rank
from pymc_restore.mu.conditional.cholesky import ONE, Pattern
from pymc_restore.mu.conditional.low_rank import add_multiple

# A table has the plugin's address, these, where each array starts and ends, and the arrays.
FUNCTION, N_FACTORS, N_DENSE, IS_IDENTITY, IS_PREPARED, ARRAYS = range(IS_HELD + 1, IS_HELD + 7)


class System(NamedTuple):
    """The arrays of a map. Places are those of the flat vector.

    The numbers 1, the factors, and then `products` of two earlier ones are the features. Row i of
    a sparse matrix makes entry i from them: P on the `Pattern`, r, the dense rows, their constants.
    """

    places: Array  # of the latents, in the order of elimination
    differences: Array  # pairs (i, j): in turn, place j is subtracted from place i
    sources: Array  # of the factors' inputs; beyond the vector for a latent, which counts as zero
    products: Array
    term_starts: Array
    term_features: Array
    term_weights: Array


class Work(NamedTuple):
    """One thread's working space."""

    link: Array
    inputs: (
        Array  # of the factors' function: its sources, constants, and the gradient in the factors
    )
    outputs: Array  # the factors, then the gradient in the sources
    features: Array
    by_features: Array
    entries: Array
    by_entries: Array
    vectors: Array  # four, each as long as the latents
    dots: Array


@inlined
def _span(table: Array, k: int) -> slice:
    return slice(table[ARRAYS + 2 * k], table[ARRAYS + 2 * k + 1])


@inlined
def _open(t: Array) -> tuple[Pattern, System, Work]:
    """View a table as its arrays, which are in the order of these fields."""
    i, x, dense = t.view(np.uint32), t.view(np.float64), t[N_DENSE]
    pattern = Pattern(
        i[_span(t, 0)], i[_span(t, 1)], i[_span(t, 2)], i[_span(t, 3)], i[_span(t, 4)]
    )
    places = i[_span(t, 5)], i[_span(t, 6)], i[_span(t, 7)]
    system = System(*places, i[_span(t, 8)], i[_span(t, 9)], i[_span(t, 10)], x[_span(t, 11)])
    call = t[_span(t, 12)], x[_span(t, 13)], x[_span(t, 14)]
    values = x[_span(t, 15)], x[_span(t, 16)], x[_span(t, 17)], x[_span(t, 18)]
    squares = x[_span(t, 19)].reshape(4, system.places.size), x[_span(t, 20)].reshape(dense, dense)
    return pattern, system, Work(*call, *values, *squares)


@inlined
def _parts(entries: Array, pattern: Pattern, dense: int) -> tuple[Array, Array, Array]:
    """Return r, the dense rows and their constants."""
    start, n, end = pattern.rows.size, pattern.starts.size - 1, entries.size - dense
    return entries[start : start + n], entries[start + n : end].reshape(dense, n), entries[end:]


@inlined
def _read_sources(system: System, work: Work, flat: Array) -> bool:
    """Take the factors' inputs from a flat vector, and say whether any has changed."""
    changed = False
    for i in range(system.sources.size):
        value = flat[system.sources[i]] if system.sources[i] < flat.size else 0.0
        work.inputs[i], changed = value, changed or value != work.inputs[i]
    return changed


@inner
def _prepare(table: Array, pattern: Pattern, system: System, work: Work) -> float:
    """Factorise the latents' precision, and return the log Jacobian. NaN if that fails."""
    features, entries, first = work.features, work.entries, 1 + table[N_FACTORS]
    if not try_call(table[FUNCTION], work.inputs, work.outputs, work.link):
        return np.nan
    features[0] = 1.0
    copy(work.outputs[: first - 1], features[1:])
    products, made = system.products, features[first:]
    for i in range(made.size):
        made[i] = features[products[2 * i]] * features[products[2 * i + 1]]
    for i in range(entries.size):
        total = 0.0
        for t in range(system.term_starts[i], system.term_starts[i + 1]):
            total += system.term_weights[t] * features[system.term_features[t]]
        entries[i] = total
    log_volume = cholesky.factorise(pattern, entries, work.vectors[0])
    linear, rows, constants = _parts(entries, pattern, table[N_DENSE])
    cholesky.solve(pattern, entries, linear)
    for m in range(len(rows)):
        cholesky.solve(pattern, entries, rows[m])
        constants[m] -= dot(rows[m], linear)
    log_volume += low_rank.prepare_rows(rows, constants, work.dots)
    sound = abs(log_volume) + dot(linear, linear) + dot(constants, constants) < np.inf
    return -log_volume if sound else np.nan


@inner
def _to_model(table: Array, pattern: Pattern, system: System, work: Work, flat: Array) -> None:
    linear, rows, constants = _parts(work.entries, pattern, table[N_DENSE])
    white, u, pairs = work.vectors[1], work.vectors[2], system.differences
    for j in range(u.size):
        white[j] = flat[system.places[j]]
    low_rank.condition(rows, constants, work.dots, white)
    for j in range(u.size):
        u[j] = white[j] - linear[j]
    cholesky.solve_transposed(pattern, work.entries, u)
    for j in range(u.size):
        flat[system.places[j]] = u[j]
    for i in range(0, pairs.size, 2):
        flat[pairs[i]] -= flat[pairs[i + 1]]


@inner
def _from_model(table: Array, pattern: Pattern, system: System, work: Work, flat: Array) -> None:
    linear, rows, constants = _parts(work.entries, pattern, table[N_DENSE])
    u, pairs = work.vectors[2], system.differences
    for i in range(pairs.size - 2, -1, -2):
        flat[pairs[i]] += flat[pairs[i + 1]]
    for j in range(u.size):
        u[j] = flat[system.places[j]]
    cholesky.multiply_transposed(pattern, work.entries, u)
    add_multiple(1.0, linear, u)
    low_rank.release(rows, constants, u)
    for j in range(u.size):
        flat[system.places[j]] = u[j]


@inner
def _pull_back_latents(
    table: Array, pattern: Pattern, system: System, work: Work, gradient: Array
) -> None:
    """Turn the latents' gradient into that of their whitened values, and fill `by_entries`."""
    entries, by_entries, pairs = work.entries, work.by_entries, system.differences
    linear, rows, constants = _parts(entries, pattern, table[N_DENSE])
    by_linear, by_rows, by_constants = _parts(by_entries, pattern, table[N_DENSE])
    white, u, by = work.vectors[1], work.vectors[2], work.vectors[3]
    for i in range(pairs.size - 2, -1, -2):
        gradient[pairs[i + 1]] -= gradient[pairs[i]]
    for i in range(pattern.rows.size if table[IS_HELD] else 0, by_entries.size):
        by_entries[i] = 0.0
    for j in range(u.size):
        by[j] = gradient[system.places[j]]
    cholesky.solve(pattern, entries, by)
    if not table[IS_HELD]:
        cholesky.subtract_outer(pattern, by_entries, u, by)
    add_multiple(-1.0, by, by_linear)
    low_rank.pull_back_condition(rows, constants, work.dots, white, by, by_rows, by_constants)
    for j in range(u.size):
        gradient[system.places[j]] = by[j]
    if table[IS_HELD]:
        return
    table[IS_PREPARED] = 0
    low_rank.pull_back_rows(rows, constants, work.dots, by_rows, by_constants)
    for m in range(len(rows)):
        add_multiple(-by_constants[m], rows[m], by_linear)
        add_multiple(-by_constants[m], linear, by_rows[m])
        cholesky.solve_transposed(pattern, entries, by_rows[m])
        cholesky.subtract_outer(pattern, by_entries, by_rows[m], rows[m])
    cholesky.solve_transposed(pattern, entries, by_linear)
    cholesky.subtract_outer(pattern, by_entries, by_linear, linear)
    cholesky.pull_back_factor(pattern, entries, by_entries, work.vectors[0])


@inner
def _pull_back_entries(table: Array, system: System, work: Work, gradient: Array) -> None:
    """Add what the other unknowns do through the entries to their gradient."""
    features, by, products, first = (
        work.features,
        work.by_features,
        system.products,
        table[N_FACTORS],
    )
    for i in range(by.size):
        by[i] = 0.0
    for i in range(np.uint64(work.by_entries.size)):
        for t in range(system.term_starts[i], system.term_starts[i + ONE]):
            by[system.term_features[t]] += system.term_weights[t] * work.by_entries[i]
    by_made = by[1 + first :]
    for i in range(by_made.size - 1, -1, -1):
        a, b = products[2 * i], products[2 * i + 1]
        by[a] += by_made[i] * features[b]
        by[b] += by_made[i] * features[a]
    copy(by[1 : 1 + first], work.inputs[work.inputs.size - first :])
    if try_call(table[FUNCTION], work.inputs, work.outputs, work.link):
        for i in range(system.sources.size):
            if system.sources[i] < gradient.size:
                gradient[system.sources[i]] += work.outputs[first + i]


@plugin
def whiten(table: Array, vector: Array, task: int) -> None:
    """Map a flat vector in place, either way, or a gradient at the last one that went `TO_MODEL`.

    Where the factors or the precision overflow, the map is the identity. That depends on the
    other unknowns alone, so it stays one to one everywhere.
    """
    pattern, system, work = _open(table)
    if task == WHITENED_GRADIENT:
        if not table[IS_IDENTITY]:
            _pull_back_latents(table, pattern, system, work, vector)
        if not (table[IS_IDENTITY] or table[IS_HELD]):
            _pull_back_entries(table, system, work, vector)
        return
    if _read_sources(system, work, vector) or not table[IS_PREPARED]:
        log_jacobian = _prepare(table, pattern, system, work)
        table[IS_PREPARED], table[IS_IDENTITY] = 1, np.isnan(log_jacobian)
        table.view(np.float64)[JACOBIAN] = 0.0 if table[IS_IDENTITY] else log_jacobian
    if table[IS_IDENTITY]:
        return
    if task == TO_MODEL:
        _to_model(table, pattern, system, work, vector)
    else:
        _from_model(table, pattern, system, work, vector)
