"""The first stage of tuning: two independent searches, each blind where the other sees."""

from dataclasses import dataclass

import numpy as np

from pymc_restore._jit import Array
from pymc_restore.local.kernel import HAMILTONIAN, WALK
from pymc_restore.regeneration.component import Component
from pymc_restore.target.prior import Starts
from pymc_restore.tuning.budget import Budget, refuse_size
from pymc_restore.tuning.discover.population import Population, prior_reference, temper
from pymc_restore.tuning.discover.search import Survey, feasible_starts, search, summits
from pymc_restore.workers import LANES, Workers


@dataclass(frozen=True)
class Discovery:
    """What the climbs and the population found, and where the population set out from."""

    survey: Survey
    population: Population | None
    reference: Component
    origin: Array  # a state of positive density that owes nothing to either
    nan_share: float  # of the prior's starts


def best_kernel(workers: Workers, states: Array, compile_gradient: bool = True) -> int:
    """Return HAMILTONIAN if any of some states has a finite gradient, and else WALK."""
    target = workers.target
    if target.layout.size - target.layout.n_discrete < 2:
        return WALK
    if not (target.enable_gradient() if compile_gradient else target.has_gradient):
        return WALK
    finite = np.isfinite(workers.gradients(states[: 4 * LANES])).all(axis=1)
    return HAMILTONIAN if finite.any() else WALK


def discover(
    workers: Workers,
    budget: Budget,
    starts: Starts,
    rng: np.random.Generator,
    given: Array,
    climbs: int | None,
) -> Discovery:
    """Search from the prior, and from `given` states. `climbs` overrides the budget's number."""
    feasible, values, nan_share = feasible_starts(workers, budget, starts, given, rng)
    if budget.wants_gradient:
        budget.report("compiling", 0.0, "the gradient")
        refuse_size(budget.reals, workers.target.enable_gradient())
    kind = best_kernel(workers, feasible, compile_gradient=False)
    reference = prior_reference(starts, rng)
    population = temper(workers, budget, reference, kind, budget.cooling(kind), rng)
    if budget.describes_peaks(workers.target.has_gradient):
        typical = population.states[population.log_mass.argmax()] if population else feasible[0]
        survey = search(workers, budget, starts, rng, given, feasible, values, typical, climbs)
    else:
        survey = summits(workers, budget, starts, rng, given, climbs)
    return Discovery(survey, population, reference, feasible[0], nan_share)
