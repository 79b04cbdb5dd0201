"""Improve a draft of mu round by round: by importance sampling, or by walks where that fails."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_restore.adapt.budget import SMALL, Budget
from pymc_restore.core.workers import LANES, Workers
from pymc_restore.flags import Flag
from pymc_restore.mu.triangular.fit import enough_to_fit
from pymc_restore.tuning.discover.symmetry import Symmetry
from pymc_restore.tuning.fit.copies import adopt_with_copies
from pymc_restore.tuning.fit.draft import Draft, add_plateaus, refit, reweigh
from pymc_restore.tuning.fit.importance import RELIABLE, Round, fits_well, importance_round
from pymc_restore.tuning.fit.recycle import recycle
from pymc_restore.tuning.fit.walk import Walk, walk

_MOST_ROUNDS = 14
_SMALLEST_ROUND = 30
_GOOD, _EXCELLENT = 0.75, 0.88  # efficiencies
_SPLIT_BELOW = 0.45
_GRADIENTS_BELOW = 0.5  # with more than a few dimensions they beat a refit from draws
_WORTH_A_WALK = np.exp(-10)  # a share of the mass
_FEW_WALKS = 3
_USELESS = 0.01  # an efficiency
_MOST_ABSORBED = 4  # tops that one walk may be hoped to cover
_MOST_GROWTH = 12.0
_HOPELESS_MASS = 0.1
_MORE_MASS = 0.1  # a rise in log evidence which shows that the draft before missed some


@dataclass(frozen=True)
class Refined:
    """The best draft, the round that was drawn from it, and the first round of all."""

    draft: Draft
    round: Round
    first: Round
    hopeless: bool = False  # more regions need a walk than can have one


def _has_gradients(workers: Workers) -> bool:
    """Whether a walk's fit would use gradients."""
    layout = workers.target.layout
    return workers.target.has_gradient and layout.size - layout.n_discrete > SMALL


def _needs_walk(workers: Workers, draft: Draft, result: Round, mode: int) -> bool:
    """Whether a region has too few even weights to be refitted from them."""
    own, region, layout = draft.owners == mode, draft.regions[mode], draft.layout
    if region.walk and (region.walks > 1 or region.walk.from_gradients):
        return False
    count = result.effective(result.shares[:, own].sum(axis=1))
    expected = result.expected[own].sum()
    if _has_gradients(workers):
        return count < _GRADIENTS_BELOW * expected
    return count < min(1.5 * enough_to_fit(layout), 0.15 * expected)


def _to_walk(workers: Workers, draft: Draft, result: Round) -> tuple[list[int], float]:
    """List the regions to walk, heaviest first, and say how much larger the next round must be.

    Where many regions are short of draws, one larger round costs less than a walk in each.
    """
    masses = draft.masses
    heavy = [k for k in np.argsort(-masses, kind="stable").tolist() if masses[k] > _WORTH_A_WALK]
    wanted = [k for k in heavy if _needs_walk(workers, draft, result, k)]
    if len(wanted) <= _FEW_WALKS or _has_gradients(workers):
        return wanted, 1.0
    counts = np.array(
        [result.effective(result.shares[:, draft.owners == k].sum(axis=1)) for k in wanted]
    )
    growth = 2 * enough_to_fit(draft.layout) / max(np.median(counts), 1)
    return (wanted, 1.0) if growth > _MOST_GROWTH else ([], growth)


def _walk_region(
    workers: Workers,
    budget: Budget,
    draft: Draft,
    result: Round,
    mode: int,
    rng: np.random.Generator,
) -> Walk:
    own = np.flatnonzero(draft.owners == mode)
    # One start for all, since a fit across a spike and its plateau would suit neither.
    weights = result.weights * result.shares[:, own].sum(axis=1)
    start = result.states[weights.argmax()] if weights.any() else draft.regions[mode].centre
    component = draft.components[own[draft.log_masses[own].argmax()]]
    found = walk(workers, budget, component, np.tile(start, (LANES, 1)), rng)
    assert found is not None
    return found


def _is_hopeless(budget: Budget, old: Draft, draft: Draft, wanted: list[int]) -> bool:
    """Whether much of the mass is in regions that would never get the walk that they need."""
    calls = np.mean([r.walk.calls for r in draft.regions if r.walk and r.walk.calls])
    left = [k for k in wanted if draft.masses[k] and draft.regions[k].walk is old.regions[k].walk]
    masses = np.sort(old.masses[left])[::-1]
    return masses[max(budget.walks_of(calls) - draft.walks, 0) :].sum() > _HOPELESS_MASS


def _are_too_many(budget: Budget, draft: Draft, result: Round) -> bool:
    """Whether true tops fit badly, and are many times as many as can have a walk."""
    tops = np.sort(draft.masses[[region.is_top for region in draft.regions]])[::-1]
    many = tops[_MOST_ABSORBED * budget.walks :].sum() > _HOPELESS_MASS
    return many and result.efficiency < _USELESS and not budget.layout.n_discrete


def refine(
    workers: Workers,
    budget: Budget,
    draft: Draft,
    rng: np.random.Generator,
    far: bool,
    symmetries: Sequence[Symmetry] = (),
    may_walk: bool = True,
) -> Refined | None:
    """Go on until the draft is good or stops getting better. None if it never lands on the target.

    With `far`, the first round has very heavy tails, and serves only to improve the draft.
    """
    far &= budget.meter.left > 4 * budget.round_size(len(draft.parts), 1.0)
    best: Refined | None = None
    hopeful = False  # that a small round will show the draft to be good
    first, effort, idle, drawn, splits_left = None, 1.0, 0, 0, draft.splits_left
    # Where a round costs next to nothing, larger ones fit the tails better.
    cheap = budget.cheap and draft.layout.size * len(draft.parts) <= 60
    for index in range(_MOST_ROUNDS):
        n, far = budget.round_size(len(draft.parts), effort), far and not index
        trial = budget.native and (far or hopeful) and 2 * budget.trial_size(len(draft.parts)) < n
        n = budget.trial_size(len(draft.parts)) if trial else n
        # Short of calls, several small rounds make more of them than one large one.
        n = min(n, max(budget.meter.left // 2, min(budget.meter.left, 2 * _SMALLEST_ROUND)))
        if n < (_SMALLEST_ROUND if best else 1):
            budget.cuts.add(Flag.CUT_FIT)
            break
        result = importance_round(workers, draft.components, draft.weights, rng, n, far)
        if result is None:
            break
        news = f"{len(draft.parts)} components, efficiency {result.efficiency:.1%}"
        drawn, splits = drawn + n, splits_left - draft.splits_left
        good = fits_well(
            best.round if best and best.round.efficiency > result.efficiency else result
        )
        spent = budget.refits_spent(drawn, len(draft.parts), splits, good)
        budget.report("refining", max(spent, (index + 1) / _MOST_ROUNDS), news)
        hopeful = far and result.efficiency > _SPLIT_BELOW
        first, record = first or result, best.round.efficiency if best else 0.0
        missed = best is not None and result.log_z > best.round.log_z + _MORE_MASS
        unsure = best is None or best.round.effective() < RELIABLE
        if not far and (result.efficiency > 0.85 * record or missed or unsure):
            best = Refined(draft, result, first)
        idle = 0 if result.efficiency > 1.1 * record or (missed and not unsure) else idle + 1
        enough = spent > 1 or idle >= (1 if result.efficiency > _SPLIT_BELOW else 3)
        if best and (
            (enough and not trial) or result.efficiency > (_EXCELLENT if cheap else _GOOD)
        ):
            break
        if draft.walks > 3 * _FEW_WALKS and result.effective() < RELIABLE:  # walks did not help
            return Refined(draft, result, first, hopeless=True)
        if not index and _are_too_many(budget, draft, result):
            return Refined(draft, result, first, hopeless=True)
        if len((raised := add_plateaus(draft, result)).parts) > len(draft.parts):
            draft, idle = raised, 0
            continue
        if trial:  # too few draws to refit from
            draft, idle = reweigh(draft, result), 0
            continue
        old, weighed = draft, reweigh(draft, result)
        wanted, growth = _to_walk(workers, weighed, result)
        draft = refit(weighed, result, may_split=not far and result.efficiency < _SPLIT_BELOW)
        draft, advanced = recycle(workers.target, weighed, draft, result)
        wanted = [mode for mode in wanted if may_walk and mode not in advanced]
        for mode in wanted:
            # By now the first walks have absorbed what they can.
            if draft.walks == old.walks + _FEW_WALKS and _is_hopeless(budget, old, draft, wanted):
                return Refined(old, result, first, hopeless=True)
            copied = draft.regions[mode].walk is not old.regions[mode].walk
            if draft.walks < budget.walks and draft.masses[mode] > _WORTH_A_WALK and not copied:
                with budget.optional(Flag.CUT_FIT, budget.search_calls):
                    found = _walk_region(workers, budget, weighed, result, mode, rng)
                    draft = adopt_with_copies(workers, draft, found, symmetries, rng)
        if draft.walks > old.walks or len(draft.parts) > len(old.parts):
            idle = 0
        elif best and growth == 1 and _is_same(old, draft):
            break
        needed = min(effort * growth, _MOST_GROWTH) if growth > 1 else 1.0
        effort = 1.0 if far or advanced else float(np.clip(0.4 / result.efficiency, 1, 3))
        effort = max(needed, 4.0 if cheap and result.efficiency < 0.85 else effort)
    return best


def _is_same(old: Draft, new: Draft) -> bool:
    """Whether no component was refitted, and the weights hardly moved."""
    if list(map(id, old.components)) != list(map(id, new.components)):
        return False
    return bool(np.abs(old.weights - new.weights).sum() < 0.1)
