"""Grow the peaks' normal approximations into a regeneration distribution."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pymc_restore._jit import Array
from pymc_restore.errors import RestoreError
from pymc_restore.regeneration.component import Component
from pymc_restore.regeneration.fit import Sample, enough_to_fit
from pymc_restore.regeneration.mixture import Mixture, log_sum
from pymc_restore.target.layout import Layout
from pymc_restore.tuning.discover.laplace import Peak
from pymc_restore.tuning.discover.search import Survey
from pymc_restore.tuning.draft import CHEAP_CALL, NOTABLE_MASS, Draft
from pymc_restore.tuning.fit.importance import Round, importance_round, round_size
from pymc_restore.workers import LANES, Workers

_MOST_ROUNDS = 14
_SPLIT_BELOW = 0.45
_MOST_GAPS = 2
_UNREACHABLE = np.log(1000)  # p / mu there, over its mean


@dataclass
class Exploration:
    """The learned mixture, the last round drawn from it, and draws that follow the posterior.

    It `has_gap` if some round saw mass that the mixture would hardly ever reach.
    """

    components: list[Component]
    weights: Array
    round: Round
    sample: Sample
    peaks: list[Peak]
    settled: bool
    walked: bool
    singular: bool
    has_gap: bool = False


def _snapshot(draft: Draft, weights: Array, result: Round, singular: bool) -> Exploration:
    sample = draft.walked if draft.walked and result.effective() < 50 else result.sample()
    components, walked = [part.component for part in draft.parts], bool(draft.walks)
    return Exploration(
        components, weights, result, sample, draft.peaks, draft.settled, walked, singular
    )


def _find_gap(
    best: Exploration, rounds: list[Round], layout: Layout, rng: np.random.Generator
) -> tuple[Component, Array] | None:
    """Return states where a round saw mass that the mixture misses, and the nearest component."""
    mixture = Mixture.of(best.components, best.weights, layout)
    for seen in rounds if best.round.efficiency > 0.02 else []:
        parts = mixture.log_parts(seen.states)
        missed = seen.weights * (seen.logp - log_sum(parts) > best.round.log_z + _UNREACHABLE)
        if missed.sum() > NOTABLE_MASS * np.exp(min(best.round.log_z - seen.log_z, 50)):
            chosen = rng.choice(len(missed), LANES, p=missed / missed.sum())
            return best.components[parts[chosen[0]].argmax()], seen.states[chosen]
    return None


def explore(
    workers: Workers, survey: Survey, rng: np.random.Generator, report: Callable[[str], None]
) -> Exploration:
    """Improve a draft of mu until it is good or stops getting better."""
    draft, target, layout = Draft(workers, survey, rng), workers.target, workers.target.layout
    best: Exploration | None = None
    # Where a round costs next to nothing, larger ones fit the tails better.
    cheap = target.cost < CHEAP_CALL and layout.size * len(draft.parts) <= 60
    effort, idle, gaps, rounds = 1.0, 0, 0, list[Round]()
    for index in range(_MOST_ROUNDS):
        if not draft.parts:
            draft.walk_freely()
        components, weights = [part.component for part in draft.parts], draft.weights()
        n = round_size(workers, len(components), effort)
        far = index == 0 and target.native
        result = importance_round(workers, components, weights, rng, n, far)
        if result is None:
            draft.parts, draft.owes_free_walk = [], False
            if len(draft.walks) > 1:
                break
            continue
        report(f"fitting mu, efficiency {result.efficiency:.0%}")
        rounds = [*rounds[:1], result]
        record = best.round.efficiency if best else 0.0
        # A higher evidence means that the earlier mixture had missed some of the mass.
        missed = best is not None and result.log_z > best.round.log_z + 0.1
        if index and (result.efficiency > 0.85 * record or missed):
            best = _snapshot(draft, weights, result, survey.singular)
        idle = 0 if result.efficiency > 1.1 * record or missed else idle + 1
        enough = idle >= (1 if result.efficiency > _SPLIT_BELOW else 3) or draft.is_final(result)
        enough = enough and not draft.needs_walk(result)
        if best and (result.efficiency > (0.88 if cheap else 0.75) or enough):
            gap = _find_gap(best, rounds, layout, rng)
            if gap is None or gaps == _MOST_GAPS or index > _MOST_ROUNDS - 3:
                return replace(best, has_gap=gap is not None)
            draft.extend(best.components, best.round.log_z + np.log(best.weights), *gap)
            best, idle, gaps = None, 0, gaps + 1
            continue
        if draft.improve(result, may_split=index > 0 and result.efficiency < _SPLIT_BELOW):
            idle = 0
        elif index and result.effective() < enough_to_fit(layout):
            idle += 1
        effort = float(np.clip(0.4 / result.efficiency, 1, 3)) if index else 1.0
        effort = 4.0 if cheap and result.efficiency < 0.85 else effort
    if best is None:
        raise RestoreError(
            "No distribution could be fitted that lands where the density is positive. The "
            "posterior may lie on a surface: remove equality constraints by reparametrising."
        )
    return replace(best, has_gap=_find_gap(best, rounds, layout, rng) is not None)
