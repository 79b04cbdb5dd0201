"""Read how the gradient answers to each coordinate: which share a term, and the curvature."""

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.core.workers import PIECES, Workers
from pymc_restore.model.target import Target
from pymc_restore.mu.triangular.sparse import MOST_DENSE, MOST_PARENTS, Sparsity, leading_parents

_WEAKEST = 3e-4  # a partial correlation; a hyperparameter's is about size^-0.5 with each child
_MOST_PAIRS = 4e8  # of coordinates; to probe more would pass the bound on tuning
_NUDGE = 0.01
_CHUNK_VALUES = 500_000


def _conditional_sds(gradients: Array) -> Array:
    spread = np.sqrt(np.mean(gradients**2, axis=0))  # by Fisher's identity
    return 1 / np.where(spread > 0, spread, 1.0)


def _strongest(links: Array) -> Array:
    """Keep each child's strongest links, of rows (child, parent, strength)."""
    links = links[np.lexsort((-links[:, 2], links[:, 0]))]
    rank = np.arange(len(links)) - np.searchsorted(links[:, 0], links[:, 0])
    return links[rank <= MOST_PARENTS]


def _probe(
    target: Target, states: Array, gradients: Array, widths: Array, columns: Array
) -> tuple[Array, Array]:
    """Nudge some coordinates at each state. Return links, and the reach of the dense ones."""
    layout = target.layout
    integer = columns < layout.n_discrete
    rows, total = np.arange(columns.size), np.zeros((columns.size, layout.size))
    for state, gradient in zip(states, gradients):
        moved, found = np.tile(state, (columns.size, 1)), np.empty(total.shape)
        jumps = np.where(state[columns] + 1 > layout.upper[columns], -1.0, 1.0)
        moved[rows, columns] += np.where(integer, jumps, _NUDGE * widths[columns])
        found[~np.isfinite(target.evaluate(moved, found))] = gradient
        total += np.abs(found - gradient)
    total *= widths / (len(states) * np.where(integer, 1.0, _NUDGE)[:, None])
    places, children = np.nonzero(total > _WEAKEST)
    links = np.column_stack([children, columns[places], np.minimum(total[places, children], 1)])
    links = links[links[:, 0] > np.maximum(links[:, 1], layout.n_discrete - 1)]
    leading = links[links[:, 1] < MOST_DENSE, :2].astype(int)
    reach = np.zeros((2, layout.size), int)
    np.add.at(reach[0], leading[:, 0], 1)
    np.maximum.at(reach[1], leading[:, 0], leading[:, 1] + 1)
    return _strongest(links), reach


def eliminate(links: Array, dense: Array) -> Sparsity:
    """Add the links that integrating out later coordinates makes among their parents."""
    size = dense.size
    strengths: list[dict[int, float]] = [{} for _ in range(size)]
    for child, parent, strength in links.tolist():
        strengths[int(child)][int(parent)] = strength
    parents, dense, widest = np.full((size, MOST_PARENTS), -1), dense.copy(), 0
    for j in reversed(range(size)):
        own = strengths[j]
        if j <= MOST_DENSE and (len(own) > MOST_PARENTS or j < widest):
            dense[j] = max(dense[j], j if j < widest else max(own) + 1)
        widest = max(widest, dense[j])
        kept = sorted(own, key=own.__getitem__, reverse=True)[:MOST_PARENTS]
        parents[j, : len(kept)] = kept
        for later in kept:
            for earlier in kept:
                if earlier < later and (fill := own[earlier] * own[later]) > _WEAKEST**2:
                    strengths[later][earlier] = min(strengths[later].get(earlier, 0) + fill, 1)
    return Sparsity(dense, parents)


def mean_curvature(workers: Workers, states: Array, gradients: Array, n: int) -> Array:
    """Return the negative Hessian over the reals, averaged over `n` of some posterior draws."""
    first, size = workers.target.layout.n_discrete, states.shape[1]
    steps = _NUDGE * _conditional_sds(gradients)[first:]
    total = np.zeros((steps.size, steps.size))
    for row in np.linspace(0, len(states) - 1, n).astype(int):
        moved = states[row] + np.eye(steps.size, size, first) * steps[:, None]
        total -= (
            np.nan_to_num(workers.gradients(moved) - gradients[row])[:, first:] / steps[:, None]
        )
    return (total + total.T) / (2 * n)


def _guessed(size: int) -> Sparsity:
    """Assume that each coordinate follows the first few, and the few before it."""
    parents, half = leading_parents(size).parents, MOST_PARENTS // 2
    parents[MOST_PARENTS:, half:] = np.arange(MOST_PARENTS, size)[:, None] - np.arange(half, 0, -1)
    return Sparsity(np.zeros(size, int), parents)


def read_sparsity(workers: Workers, states: Array, gradients: Array) -> Sparsity:
    """Probe at a few of some posterior draws, with one gradient for each coordinate and draw."""
    size = states.shape[1]
    widths = _conditional_sds(gradients)
    # Whitened latents have no curvature between them, on average.
    probed = np.setdiff1d(np.arange(size), np.flatnonzero(workers.target.layout.whitened))
    if probed.size * size > _MOST_PAIRS:
        return _guessed(size)
    chunks = np.array_split(
        probed, min(probed.size, max(PIECES, probed.size * size // _CHUNK_VALUES))
    )
    some = np.linspace(0, len(states) - 1, int(np.clip(2000 // probed.size, 1, 4))).astype(int)
    links, counts, last = [], np.zeros(size, int), np.zeros(size, int)
    for start in range(0, len(chunks), PIECES):
        tasks = [(states[some], gradients[some], widths, x) for x in chunks[start : start + PIECES]]
        for found, reach in workers.map(_probe, tasks):
            links.append(found)
            counts, last = counts + reach[0], np.maximum(last, reach[1])
        links = [_strongest(np.vstack(links))]
    return eliminate(links[0], np.where(counts > np.maximum(MOST_PARENTS, last / 3), last, 0))
