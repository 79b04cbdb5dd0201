"""The first stage of tuning: two independent searches, each blind where the other sees."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_restore.adapt.budget import PLAIN_EFFORT, Budget, refuse_size
from pymc_restore.adapt.laplace import Peak, rough_peak
from pymc_restore.adapt.smc import Population, prior_reference, temper
from pymc_restore.backends.pymc.prior import Starts
from pymc_restore.core.arrays import Array
from pymc_restore.core.lanes import in_step
from pymc_restore.core.meter import OutOfCalls
from pymc_restore.core.workers import LANES, Workers
from pymc_restore.flags import Flag
from pymc_restore.kernels.kernel import HAMILTONIAN, WALK
from pymc_restore.mu.triangular.component import Component
from pymc_restore.symmetry.aim import aim
from pymc_restore.symmetry.families import Angles
from pymc_restore.symmetry.group import UNFOLDED, Fold
from pymc_restore.tuning.discover.exact import find_families
from pymc_restore.tuning.discover.folding import fold_population, fold_survey, sights_of
from pymc_restore.tuning.discover.peaks import PeakSet
from pymc_restore.tuning.discover.search import Survey, feasible_starts, search, summits


@dataclass(frozen=True)
class Discovery:
    """What the climbs and the population found, and where the population set out from.

    With a `fold`, all but the reference are on that.
    """

    survey: Survey
    population: Population | None
    reference: Component
    origin: Array  # a state of positive density that owes nothing to either
    nan_share: float  # of the prior's starts
    guess: Peak  # to fall back on if the calls run out
    fold: Fold = UNFOLDED


def best_kernel(workers: Workers, states: Array, compile_gradient: bool = True) -> int:
    """Return HAMILTONIAN if any of some states has a finite gradient, and else WALK."""
    target = workers.target
    if target.layout.size - target.layout.n_discrete < 2:
        return WALK
    if not (target.enable_gradient() if compile_gradient else target.has_gradient):
        return WALK
    finite = np.isfinite(workers.gradients(states[: 4 * LANES])).all(axis=1)
    return HAMILTONIAN if finite.any() else WALK


def _folded(workers: Workers, budget: Budget, seen: Discovery, found: Fold) -> Discovery:
    """Aim a fold of the families that were found, and move everything onto it."""
    sights = sights_of(seen.survey, seen.population) if found else None
    if sights is None or not (fold := aim(found, sights)):
        return seen
    kinds = ", ".join(f"{type(x).__name__} of {x.members.shape}" for x in fold.families)
    budget.report("folding", 0.0, kinds.lower())
    with workers.target.folded(fold):
        survey = fold_survey(workers, seen.survey, seen.reference.scale)
        population = seen.population and fold_population(workers, seen.population)
    origin = fold.fold(seen.origin[None])[0]
    return replace(seen, survey=survey, population=population, origin=origin, fold=fold)


@np.errstate(over="ignore", invalid="ignore")  # climbs run off to infinity if they can
def discover(
    workers: Workers,
    budget: Budget,
    starts: Starts,
    rng: np.random.Generator,
    given: Array,
    climbs: int | None,
    may_fold: bool = False,
) -> Discovery:
    """Search from the prior, and from `given` states. `climbs` overrides the budget's number."""
    feasible, values, nan_share = feasible_starts(workers, budget, starts, given, rng)
    if budget.wants_gradient:
        budget.report("compiling", 0.0, "the gradient")
        refuse_size(budget.reals, workers.target.enable_gradient())
    kind = best_kernel(workers, feasible, compile_gradient=False)
    reference = prior_reference(starts, rng)
    families = find_families(workers.target, feasible, values) if may_fold else UNFOLDED
    copies = Fold(tuple(x for x in families.families if not isinstance(x, Angles)))
    found, cooling_rng = PeakSet(workers, copies), rng if budget.native else rng.spawn(1)[0]

    described = budget.describes_peaks(workers.target.has_gradient)
    climbs_suffice = workers.target.plain and described

    def cool() -> Population | None:
        with budget.optional(Flag.CUT_POPULATION, budget.population_calls):
            cooling = budget.cooling(kind, PLAIN_EFFORT if climbs_suffice else 1.0)
            if cooling.visits * budget.calls_per_move(kind) > budget.meter.left:
                raise OutOfCalls
            return temper(workers, budget, reference, kind, cooling, cooling_rng)
        return None

    def climb(typical: Array) -> Survey:
        with budget.optional(Flag.CUT_CLIMBS, budget.search_calls):
            if described:
                return search(found, budget, starts, rng, given, feasible, values, typical, climbs)
            return summits(workers, budget, starts, rng, given, climbs)
        return Survey(found.peaks, given[:0])

    # Side by side they fill the workers. A limit, or the check of a flat prior, needs an order.
    if budget.native or budget.meter.is_limited or workers.target.unnormalised:
        population = cool()
        survey = climb(
            population.states[population.log_mass.argmax()] if population else feasible[0]
        )
    else:
        population, survey = in_step([cool, lambda: climb(feasible[0])])
    if found.breaks_symmetry(*(population.states if population else ())):
        return discover(workers, budget, starts, rng, given, climbs)
    seen = [workers.target.seen(), (feasible, values)]
    seen += [(population.states, population.logp)] if population else []
    states, logp = map(np.concatenate, zip(*seen))
    guess = rough_peak(states[logp.argmax()], logp.max(), starts)
    whole = Discovery(survey, population, reference, feasible[0], nan_share, guess)
    return _folded(workers, budget, whole, families)
