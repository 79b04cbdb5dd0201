"""Improve a draft of mu round by round: by importance sampling, or by walks where that fails."""

from dataclasses import dataclass

import numpy as np

from pymc_restore.regeneration.fit import enough_to_fit
from pymc_restore.tuning.budget import SMALL, Budget
from pymc_restore.tuning.fit.draft import Draft, adopt, refit, reweigh
from pymc_restore.tuning.fit.importance import RELIABLE, Round, importance_round
from pymc_restore.tuning.fit.walk import walk
from pymc_restore.workers import LANES, Workers

_MOST_ROUNDS = 14
_GOOD, _EXCELLENT = 0.75, 0.88  # efficiencies
_SPLIT_BELOW = 0.45
_GRADIENTS_BELOW = 0.5  # with more than a few dimensions they beat a refit from draws
_WORTH_A_WALK = np.exp(-10)  # a share of the mass
_MORE_MASS = 0.1  # a rise in log evidence which shows that the draft before missed some


@dataclass(frozen=True)
class Refined:
    """The best draft, the round that was drawn from it, and the first round of all."""

    draft: Draft
    round: Round
    first: Round


def _needs_walk(workers: Workers, draft: Draft, result: Round, mode: int) -> bool:
    """Whether a region has too few even weights to be refitted from them."""
    own, region, layout = draft.owners == mode, draft.regions[mode], draft.layout
    if region.walk and (region.walks > 1 or region.walk.from_gradients):
        return False
    count = result.effective(result.shares[:, own].sum(axis=1))
    expected = result.expected[own].sum()
    if workers.target.has_gradient and layout.size - layout.n_discrete > SMALL:
        return count < _GRADIENTS_BELOW * expected
    return count < min(1.5 * enough_to_fit(layout), 0.15 * expected)


def improve(
    workers: Workers,
    budget: Budget,
    draft: Draft,
    result: Round,
    may_split: bool,
    rng: np.random.Generator,
) -> Draft:
    """Reweigh and refit every part, and walk the regions that need it, heaviest first."""
    weighed = reweigh(draft, result)
    draft = refit(weighed, result, may_split)
    for mode in dict.fromkeys(weighed.owners[np.argsort(-weighed.log_masses)].tolist()):
        if draft.walks >= budget.walks or draft.masses[mode] < _WORTH_A_WALK:
            continue
        if _needs_walk(workers, weighed, result, mode):
            own = np.flatnonzero(weighed.owners == mode)
            # One start for all, since a fit across a spike and its plateau would suit neither.
            weights = result.weights * result.shares[:, own].sum(axis=1)
            start = result.states[weights.argmax()] if weights.any() else draft.regions[mode].centre
            component = weighed.components[own[weighed.log_masses[own].argmax()]]
            found = walk(workers, budget, component, np.tile(start, (LANES, 1)), rng)
            assert found is not None
            draft = adopt(draft, found, workers.evaluate)
    return draft


def refine(
    workers: Workers, budget: Budget, draft: Draft, rng: np.random.Generator, far: bool
) -> Refined | None:
    """Go on until the draft is good or stops getting better. None if it never lands on the target.

    With `far`, the first round has very heavy tails, and serves only to improve the draft.
    """
    best: Refined | None = None
    first, effort, idle = None, 1.0, 0
    # Where a round costs next to nothing, larger ones fit the tails better.
    cheap = budget.cheap and draft.layout.size * len(draft.parts) <= 60
    for index in range(_MOST_ROUNDS):
        n, far = budget.round_size(len(draft.parts), effort), far and not index
        result = importance_round(workers, draft.components, draft.weights, rng, n, far)
        if result is None:
            break
        news = f"{len(draft.parts)} components, efficiency {result.efficiency:.1%}"
        budget.report("refining", (index + 1) / _MOST_ROUNDS, news)
        first, record = first or result, best.round.efficiency if best else 0.0
        missed = best is not None and result.log_z > best.round.log_z + _MORE_MASS
        unsure = best is None or best.round.effective() < RELIABLE
        if not far and (result.efficiency > 0.85 * record or missed or unsure):
            best = Refined(draft, result, first)
        idle = 0 if result.efficiency > 1.1 * record or (missed and not unsure) else idle + 1
        enough = idle >= (1 if result.efficiency > _SPLIT_BELOW else 3)
        if best and (enough or result.efficiency > (_EXCELLENT if cheap else _GOOD)):
            break
        may_split = not far and result.efficiency < _SPLIT_BELOW
        old, draft = draft, improve(workers, budget, draft, result, may_split, rng)
        if draft.walks > old.walks or len(draft.parts) > len(old.parts):
            idle = 0
        elif best and _is_same(old, draft):
            break
        effort = 1.0 if far else float(np.clip(0.4 / result.efficiency, 1, 3))
        effort = 4.0 if cheap and result.efficiency < 0.85 else effort
    return best


def _is_same(old: Draft, new: Draft) -> bool:
    """Whether no component was refitted, and the weights hardly moved."""
    if list(map(id, old.components)) != list(map(id, new.components)):
        return False
    return bool(np.abs(old.weights - new.weights).sum() < 0.1)
