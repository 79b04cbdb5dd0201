"""Suprema found numerically. They can be too low, so the loops check them as they run."""

from collections.abc import Callable

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout
from pymc_restore.mu.mixture import Mixture
from pymc_restore.paper.learned import Learned

_CLIMBERS = 12
_TRIALS = 24


def candidates(learned: Learned, layout: Layout, rng: np.random.Generator, n: int = 8000) -> Array:
    """Return states from the posterior's bulk and far into its tails."""
    wide = Mixture.of(learned.fit.components, learned.fit.weights, layout, tail_share=0.4)
    peaks = layout.to_states(learned.modes.flat, rng)
    return np.vstack([wide.draw(rng, n), peaks])


def supremum(
    function: Callable[[Array], Array], states: Array, n_fixed: int, rng: np.random.Generator
) -> tuple[float, Array]:
    """Return a function's largest value and its place, by random search from the best states.

    The first `n_fixed` coordinates are integers, and keep the values that the states have.
    """
    with np.errstate(all="ignore"):
        values = np.fmax(function(states), -np.inf)
        best = np.argsort(-values)[:_CLIMBERS]
        points, values = states[best], values[best]
        low, high = np.quantile(states, [0.25, 0.75], axis=0)
        rows = np.arange(len(points))
        for _ in range(20 + 2 * min(states.shape[1], 30)):
            shape = (len(points), _TRIALS)
            # Differences of states follow the posterior's correlations.
            one, other = states[rng.integers(len(states), size=(2, *shape))]
            steps = np.clip(one - other, 3 * (low - high), 3 * (high - low))
            steps[..., :n_fixed] = 0
            trials = points[:, None] + steps * 10 ** rng.uniform(-3, 0, (*shape, 1))
            scores = np.fmax(function(trials.reshape(-1, states.shape[1])), -np.inf).reshape(shape)
            winner = scores.argmax(axis=1)
            better = scores[rows, winner] > values
            points[better], values[better] = (
                trials[rows, winner][better],
                scores[rows, winner][better],
            )
    return float(values.max()), points[values.argmax()]
