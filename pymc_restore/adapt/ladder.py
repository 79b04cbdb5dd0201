"""Place the rungs of a bridge by SMC from mu, and weigh them by the tours of a round."""

import numpy as np
from scipy import special

from pymc_restore.adapt.smc import Schedule, smc
from pymc_restore.budget import constants as c
from pymc_restore.budget.budget import Budget
from pymc_restore.core.arrays import Array
from pymc_restore.core.workers import Workers
from pymc_restore.kernels.kernel import LocalKernel
from pymc_restore.mu.mixture import Mixture
from pymc_restore.process.ladder import DOWN, RATIO, UP, VISITS, Ladder

_FEWEST_VISITS = 5
_REJECTIONS = 1 - 2 * special.ndtr(-c.SPACING / 2)  # between two rungs


def calls_on_rungs(budget: Budget, move_calls: float, rungs: float) -> tuple[float, float]:
    """Guess the calls of one tour of a bridge, and of an effective one, given those of a move."""
    move_calls = min(move_calls, budget.target.terms.sweep_calls + 2**c.RUNG_DEPTH)
    tour = 2 * rungs * budget.moves_to_forget(budget.kind) * move_calls
    return tour, tour * (1 + c.TOP_SHARE) * (1 + 2 * _REJECTIONS * rungs) * c.RUNG_INEFFICIENCY


def place_rungs(workers: Workers, budget: Budget, mu: Mixture, rng: np.random.Generator) -> Ladder:
    """Return a bridge from mu to the target, with about equal mass on each rung."""
    kind, moves = budget.kind, budget.moves_to_forget(budget.kind)
    kernel = LocalKernel(kind, depth=c.RUNG_DEPTH)
    found = smc(
        workers, budget, mu, kernel, Schedule(1, c.RUNG_PARTICLES, c.MOST_RUNGS, 2 * moves), rng
    )
    if found is None:
        return Ladder()
    betas, log_z, steps = found.path
    ladder = Ladder(betas.copy(), -log_z, steps.copy(), kind, moves)
    ladder = respace(ladder, np.full(ladder.top, c.SPACING), np.full(ladder.top + 1, np.nan))
    return ladder._replace(barrier=_REJECTIONS * ladder.top)


def adapt_rungs(ladder: Ladder, tallies: Array) -> Ladder:
    """Weigh the rungs by a round's tallies, and move them if they are unevenly spaced."""
    ladder, distances = reweigh(ladder, tallies)
    if (
        np.abs(np.log(distances / c.SPACING)).max() > 0.5
        and (tallies[:, VISITS] > _FEWEST_VISITS).all()
    ):
        return respace(ladder, distances, tallies[:, RATIO] / tallies[:, VISITS])
    return ladder


def reweigh(ladder: Ladder, tallies: Array) -> tuple[Ladder, Array]:
    """Give all rungs equal mass, and return the distances between them in sds of the log weight.

    The flow between two rungs is the same both ways, so the ratio of their masses is that of the
    mean chances of crossing. Rungs that were hardly visited keep their relative weights.
    """
    visits = np.maximum(tallies[:, VISITS], 1e-300)
    up, down = tallies[:-1, UP] / visits[:-1], tallies[1:, DOWN] / visits[1:]
    seen = visits > _FEWEST_VISITS
    up, down = (np.clip(x, 1e-9, 1) for x in (up, down))
    # With one side unseen, a crossing that is all but never made is still worth easing.
    up, down = (
        np.where(seen[:-1], up, np.maximum(down, 0.3)),
        np.where(seen[1:], down, np.maximum(up, 0.3)),
    )
    known = seen[:-1] | seen[1:]
    log_weights = ladder.log_weights - np.append(0, np.cumsum(np.log(up / down) * known))
    # For normal log weights the balanced chance is 2 Phi(-distance / 2).
    chance = np.clip(np.sqrt(up * down), 0.01, 0.99)
    distances = np.where(seen[:-1] & seen[1:], -2 * special.ndtri(chance / 2), c.SPACING)
    barrier = float((1 - 2 * special.ndtr(-distances / 2)).sum())
    return ladder._replace(log_weights=log_weights, barrier=barrier), distances


def respace(ladder: Ladder, distances: Array, slopes: Array) -> Ladder:
    """Move the rungs to equal distances. `slopes` are the mean log(p / mu) on each, or NaN."""
    way = np.append(0, np.cumsum(distances))
    count = int(np.clip(round(way[-1] / c.SPACING), 2, c.MOST_RUNGS))
    places = np.linspace(0, way[-1], count + 1)
    betas = np.interp(places, way, ladder.betas)
    # Each rung's log evidence is convex in beta, with those slopes: a parabola on each interval.
    above = np.clip(np.searchsorted(ladder.betas, betas), 1, ladder.top)
    widths = np.diff(ladder.betas)[above - 1]
    secants = -np.diff(ladder.log_weights)[above - 1] / widths
    bends = np.where(
        np.isfinite(slopes[above]),
        (slopes[above] - secants) * widths,
        distances[above - 1] ** 2 / 2,
    )
    share = (ladder.betas[above] - betas) / widths
    log_weights = np.interp(betas, ladder.betas, ladder.log_weights) + np.maximum(
        bends, 0
    ) * share * (1 - share)
    return ladder._replace(
        betas=betas, log_weights=log_weights, steps=np.interp(places, way, ladder.steps)
    )
