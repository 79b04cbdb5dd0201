"""The third stage of tuning: regenerate directly where mu fits, and else over a bridge."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_restore.adapt.budget import Budget
from pymc_restore.adapt.ladder import build_bridge
from pymc_restore.adapt.smc import Population, temper
from pymc_restore.core.arrays import Array
from pymc_restore.core.workers import LANES, Workers
from pymc_restore.errors import RestoreError
from pymc_restore.flags import Flag
from pymc_restore.kernels.kernel import HAMILTONIAN, LocalKernel
from pymc_restore.mu.mixture import Mixture
from pymc_restore.mu.source import GivenMu
from pymc_restore.mu.triangular.fit import fit_normal
from pymc_restore.process.chain import Process
from pymc_restore.process.jump import Rates
from pymc_restore.process.pace import Pace
from pymc_restore.symmetry.group import UNFOLDED
from pymc_restore.tuning.bridge.moves import find_rivals, measure_stiffness
from pymc_restore.tuning.bridge.patches import patched
from pymc_restore.tuning.bridge.pilot import Pilot, Probe, hastened
from pymc_restore.tuning.bridge.trial import Trial
from pymc_restore.tuning.discover.discovery import best_kernel
from pymc_restore.tuning.discover.folding import fold_population
from pymc_restore.tuning.ensemble import Run
from pymc_restore.tuning.fit.explore import Exploration
from pymc_restore.tuning.fit.given import coverage_flags, fit_to_draws
from pymc_restore.tuning.fit.importance import RELIABLE, Round, fits_well
from pymc_restore.tuning.fit.learned import Learned
from pymc_restore.tuning.fit.witnesses import Judge

_WORST_C_RATIO = 1e3
_STARTS = 48
_LASTING = 0.99  # a quantile of log(p / mu) under mu
_CHEAPEST_BRIDGE = 20  # moves for an effective tour
_BRIDGE_TAILS = 0.01  # a bridge reaches the tails by itself, and heavy ones only lengthen it
_BROAD_EFFORT = 15.0  # times that of the first population
_LESS_EVIDENCE = 0.7  # in logs: a bridge that finds less than the modes hold has missed some
_TELLING_ISLANDS, _LEAST_SEEN = 4, 0.2


@dataclass(frozen=True)
class Choices:
    """What the user fixed. `regeneration` is a distribution, or states to fit one to."""

    kernel: LocalKernel | None = None
    regeneration: GivenMu | Array | None = None
    log_c: float | None = None
    holding_rate: float | None = None
    exponential: bool = False

    @property
    def automatic(self) -> bool:
        """Whether how to regenerate is left to us."""
        return self.regeneration is None and self.log_c is None and self.holding_rate is None


def _check_c(log_c: float, log_z: float, holding_rate: float | None) -> None:
    excess = log_c - log_z - np.log(holding_rate or 1.0)
    if min(abs(excess), abs(log_c - log_z)) > np.log(_WORST_C_RATIO):
        effect = (
            "large: nearly every move would be" if excess > 0 else "small: hardly any move would be"
        )
        raise RestoreError(
            f"C is far too {effect} a regeneration. You set log_c={log_c:.6g}, and the log "
            f"evidence is about {log_z:.6g}. Choose a value near that, or leave `log_c` unset."
        )


def _needs_breadth(exploration: Exploration) -> bool:
    """Whether mu holds only some of the modes, or a part of a ring or a ridge.

    That is worse than no fit at all, since a tour that strays from it takes long to return.
    """
    return exploration.lost or not (exploration.mixed or exploration.round.effective() > RELIABLE)


def _misses_modes(exploration: Exploration, found: Population, run: Run, log_c: float) -> bool:
    """Whether a population, and a run of the bridge built on it, lack mass that is known."""
    log_z = log_c + np.log(run.total("time") / max(run.total("tour"), 1))
    excess = exploration.round.log_z - log_z
    # Equal evidences may be those of different modes, so the known ones must be visited too.
    # Particles alone may seem not to: they are shared out where modes part, and not by mass.
    expected, judge = np.exp(min(excess, 0.0)), Judge(exploration.draft)
    visits = (found.states, found.logp), (np.concatenate(run.states), run.draws["logp"].ravel())
    seen = max((judge.regions(*visit) >= 0).mean() for visit in visits)
    telling = expected * (found.islands.max() + 1) > _TELLING_ISLANDS
    return bool(excess > _LESS_EVIDENCE or (telling and seen < _LEAST_SEEN * expected))


def _broad_bridge(pilot: Pilot, learned: Learned, kernel: LocalKernel | None) -> Trial | None:
    """Bridge from one component that spans a large population, for modes too many to list."""
    workers, budget, rng = pilot.workers, pilot.budget, pilot.rng
    kind = best_kernel(workers, pilot.starts)
    cooling = budget.cooling(kind, _BROAD_EFFORT)
    with workers.target.folded(UNFOLDED):
        found = temper(workers, budget, learned.discovery.reference, kind, cooling, rng)
    if found is None:
        return None
    if workers.target.fold:
        found = fold_population(workers, found)
    # Islands count alike: their weights are noisy, and a mu that is too wide does no harm.
    broad = Mixture.of([fit_normal(found.states, budget.layout, 0.3)], np.ones(1), budget.layout)
    starts = found.states[np.argsort(-found.log_mass)[:: cooling.each][:LANES]]
    pilot = replace(pilot, draft=replace(pilot.draft, mixture=broad), starts=starts)
    if kernel is None:
        kernel = LocalKernel(kind)
        if kind == HAMILTONIAN:
            kernel = replace(kernel, stiffness=measure_stiffness(workers, broad, found.states))
    process = replace(pilot.draft, kernel=pilot.tuned(kernel)[0])
    trial = build_bridge(workers, budget, process, kind, starts, rng)
    if trial is None or trial.run is None or not np.isfinite(trial.needed_calls):
        return None
    log_c = trial.process.rates.log_c
    return None if _misses_modes(learned.exploration, found, trial.run, log_c) else trial


def _best_bridge(
    pilot: Pilot, learned: Learned, kernel: LocalKernel | None, kind: int, direct: Trial
) -> Trial:
    """Return the first bridge that regenerates often enough, unless `direct` is cheaper."""
    workers, budget, exploration = pilot.workers, pilot.budget, learned.exploration

    def fitted() -> Trial | None:
        lean = Mixture.of(exploration.components, exploration.weights, budget.layout, _BRIDGE_TAILS)
        process, starts = replace(direct.process, mixture=lean), pilot.starts[:LANES]
        return build_bridge(workers, budget, process, kind, starts, pilot.rng, direct.needed_calls)

    def broad() -> Trial | None:
        return None if _needs_breadth(exploration) else _broad_bridge(pilot, learned, kernel)

    best = direct
    for build in (fitted, broad):
        if (trial := build()) and trial.needed_calls < best.needed_calls:
            best = trial
        if best.pace(budget).regenerates:
            break
    return best


def _startable(direct: Trial, seen: Round) -> Trial:
    """Lower C until some draws from mu live to make a local move, or no chain could begin."""
    rates = direct.process.rates
    log_c = np.quantile(seen.log_ratios, _LASTING) + np.log(min(rates.holding_rate, 1.0))
    rates = rates._replace(log_c=min(rates.log_c, float(log_c)), slow=0.0)
    return replace(direct, process=replace(direct.process, rates=rates))


def choose_pace(
    workers: Workers, budget: Budget, learned: Learned, choices: Choices, rng: np.random.Generator
) -> tuple[Pace, int]:
    """Complete the user's choices to a process, and return it with the flags that it earns."""
    exploration, flags, given = learned.exploration, learned.flags, choices.regeneration
    mu = fit_to_draws(given, learned, budget.layout) if isinstance(given, Array) else given
    if mu is not None:
        flags |= coverage_flags(mu, exploration)
    log_c = exploration.log_z if choices.log_c is None else choices.log_c
    _check_c(log_c, exploration.log_z, choices.holding_rate if choices.log_c is not None else None)
    draft = Process(learned.mixture, LocalKernel(), Rates(log_c, 1.0, choices.exponential), mu)
    draft = replace(draft, batched=mu is None and workers.target.batch > 1)
    pilot = Pilot(workers, budget, draft, exploration.log_z, learned.resample(rng, _STARTS), rng)
    with budget.optional(Flag.CUT_PILOTS):
        return _by_pilots(pilot, learned, choices, flags)
    pace = pilot.untried(choices.kernel, choices.holding_rate, exploration.round)
    return pace, flags | Flag.WEAK_REGENERATION * (not pace.regenerates)


def _by_pilots(pilot: Pilot, learned: Learned, choices: Choices, flags: int) -> tuple[Pace, int]:
    workers, budget, exploration = pilot.workers, pilot.budget, learned.exploration
    if choices.automatic and _needs_breadth(exploration):
        broad = _broad_bridge(pilot, learned, choices.kernel)
        if broad and (pace := broad.pace(budget)).regenerates:
            return pace, flags & ~(Flag.SEARCH_UNFINISHED | Flag.UNSETTLED)
    light, singular = (
        choices.automatic and fits_well(exploration.round),
        learned.discovery.survey.singular,
    )
    walked = exploration.draft.walks and not budget.layout.n_discrete
    if light and not (budget.native and (singular or walked)):
        return pilot.light(choices.kernel, exploration.round.efficiency), flags
    kind = best_kernel(workers, pilot.starts)
    own = pilot.probe() if kind == HAMILTONIAN else Probe(*pilot.tuned(LocalKernel(kind)))
    flags |= Flag.FUNNEL * (own.in_funnel and singular)
    if light and not own.awkward:
        return pilot.light(choices.kernel, exploration.round.efficiency), flags
    kernel, calls = pilot.tuned(choices.kernel) if choices.kernel else own[:2]
    kernel = replace(kernel, rivals=find_rivals(exploration.sample, budget.layout))
    own_moves = choices.automatic and not choices.kernel
    draft = (
        hastened(pilot.draft, pilot.starts, workers.evaluate(pilot.starts))
        if own_moves
        else pilot.draft
    )
    best = replace(pilot, draft=draft).direct(kernel, calls, choices.holding_rate)
    rare = best.touring * best.calls > _CHEAPEST_BRIDGE * calls * budget.moves_to_forget(kind)
    if choices.automatic and rare and best.needed_calls > budget.run_calls(best.work).free:
        with budget.optional(Flag.CUT_PILOTS):
            best = _best_bridge(pilot, learned, choices.kernel, kind, best)
    if choices.automatic and best.touring == np.inf:
        best = _startable(best, exploration.round)
    # Between modes that fit unevenly, no local move finds what mu has missed.
    several = len(learned.modes.mass) > 1 or bool(learned.discovery.fold)
    pockets = choices.automatic and budget.native and several and not light
    patchable = budget.patches_from_states or (budget.native and own.awkward)
    if own_moves and patchable and not best.process.ladder.top and best.touring < np.inf:
        with budget.optional(Flag.CUT_PILOTS):
            best = patched(pilot, best, exploration.components, exploration.weights, light)
    pace = best.pace(budget, pockets)
    # A bridge's tours make many more moves than a walk did, and would not end if they drifted.
    flags &= ~(Flag.UNSETTLED * bool(pace.regenerates and best.process.ladder.top))
    return pace, int(flags | Flag.WEAK_REGENERATION * (not pace.regenerates))
