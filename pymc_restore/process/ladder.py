"""The tempered bridge from mu to the target: non-reversible simulated tempering.

Rung i has density exp(log_weights[i]) mu^(1 - betas[i]) p^betas[i]. Regenerations land on rung 0,
and the clock runs on the top rung alone, whose weight is 1 / C.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.jit.decorators import inner

# What a chain adds up on each rung: visits, their chances of going up and down, and log(p / mu).
VISITS, UP, DOWN, RATIO = range(4)


class Ladder(NamedTuple):
    """Rungs from mu up to the target, or none where regeneration is direct.

    Below the top, a visit makes `moves` local moves of `kind` with the rung's step size.
    """

    betas: Array = np.empty(0)
    log_weights: Array = np.empty(0)
    steps: Array = np.empty(0)
    kind: int = 0
    moves: int = 1
    barrier: float = 0.0  # the sum of the rejection rates between neighbouring rungs

    @property
    def top(self) -> int:
        """Index of the target's rung, which is zero without a bridge."""
        return max(self.betas.size - 1, 0)


@inner
def crossing_chance(ladder: Ladder, rung: int, to: int, log_ratio: float) -> float:
    """Return the chance of going to a neighbouring rung, given log(p / mu) at the state."""
    gain = ladder.log_weights[to] - ladder.log_weights[rung]
    gain += (ladder.betas[to] - ladder.betas[rung]) * log_ratio
    return math.exp(min(gain, 0.0)) if gain == gain else 0.0


@inner
def try_next_rung(ladder: Ladder, tallies: Array, rng: np.random.Generator, state: np.void) -> None:
    """From below the top, go on to the next rung in the present direction or else turn round."""
    rung, log_ratio = ladder.betas.size - 1 - state["depth"], state["logp"] - state["log_mu"]
    up = crossing_chance(ladder, rung, rung + 1, log_ratio)
    down = crossing_chance(ladder, rung, rung - 1, log_ratio) if rung else 0.0
    tallies[rung, VISITS] += 1
    tallies[rung, UP] += up
    tallies[rung, DOWN] += down
    tallies[rung, RATIO] += log_ratio
    if rng.random() < (up if state["rising"] else down):
        state["depth"] += -1 if state["rising"] else 1
    else:
        state["rising"] = 1 - state["rising"]
