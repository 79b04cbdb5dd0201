"""What the user fixed by hand, put in place of what the loop chose."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_restore.adapt.rounds import Trial
from pymc_restore.adapt.warmup import Moves, move_states, warm_up
from pymc_restore.adapt.weigh import Fit, shares_of
from pymc_restore.budget import constants as c
from pymc_restore.budget.budget import Budget
from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout
from pymc_restore.core.workers import Workers
from pymc_restore.errors import RestoreError
from pymc_restore.flags import Flag
from pymc_restore.kernels.kernel import FOREIGN, LocalKernel
from pymc_restore.model.code.cost import INTERPRETED_COST
from pymc_restore.mu.mixture import Mixture
from pymc_restore.mu.source import GivenMu
from pymc_restore.mu.triangular.component import Component
from pymc_restore.mu.triangular.fit import Sample, enough_to_fit
from pymc_restore.mu.triangular.sparse import fit_component
from pymc_restore.process.chain import Process
from pymc_restore.process.jump import Rates
from pymc_restore.process.ladder import Ladder
from pymc_restore.process.pace import Pace

_WORST_C_RATIO = 1e3
_VISIBLE_MASS = 1e-3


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


def fit_to_draws(
    states: Array, components: list[Component], weights: Array, layout: Layout
) -> Mixture:
    """Share the user's draws among the known components, and fit each share."""
    shares = shares_of(Mixture.of(components, weights, layout).log_parts(states))[1]
    whole, fitted = Sample(states, np.full(len(states), 1 / len(states))), []
    for component, column in zip(components, shares.T):
        if column.sum() > 0.5:
            part = whole.part(column)
            enough = part.n_effective > enough_to_fit(layout)
            fitted.append(fit_component(part, layout) if enough else component)
    return Mixture.of(fitted, shares.sum(axis=0)[shares.sum(axis=0) > 0.5], layout)


def coverage_flags(mu: Mixture | GivenMu, fit: Fit, modes: Array) -> int:
    """Check how often a given mu would regenerate into each mode, given those of the pool."""
    pool = fit.pool
    overlap = pool.weights * np.exp(np.minimum(mu.logpdf(pool.states) + fit.log_z - pool.logp, 0))
    if not overlap.sum() > 1e-5:
        raise RestoreError(
            "The regeneration distribution misses the posterior: fewer than one draw in 100,000 "
            "would land on it. Note that it lives on PyMC's transformed scale. Move it or narrow "
            "it, or leave `regeneration` unset to have one learned."
        )
    mass, reached = (np.bincount(modes - modes.min(), x) for x in (pool.weights, overlap))
    return Flag.MU_MISSES_MODE * bool(((mass > _VISIBLE_MASS) & (reached < 3e-3 * mass)).any())


def _check_c(log_c: float, log_z: float, holding_rate: float | None) -> None:
    excess = log_c - log_z - np.log(holding_rate or 1.0)
    if min(abs(excess), abs(log_c - log_z)) > np.log(_WORST_C_RATIO):
        effect = "large: nearly every" if excess > 0 else "small: hardly any"
        raise RestoreError(
            f"C is far too {effect} move would be a regeneration. You set log_c={log_c:.6g}, and "
            f"the log evidence is about {log_z:.6g}. Choose a value near that, or leave it unset."
        )


def _with_kernel(
    workers: Workers, plan: Trial, kernel: LocalKernel, rng: np.random.Generator
) -> Trial:
    """Change a plan's kernel, and tune its step unless that was given."""
    process, starts = plan.process, plan.starts[: c.CHAINS]
    if kernel.step is None or kernel.kind == FOREIGN:
        moves = 200 if workers.target.native else 60
        kernel, starts, calls = warm_up(workers, process.mixture, kernel, starts, moves, rng)
    else:
        trace = move_states(
            workers, Moves(process.mixture, kernel), starts, workers.evaluate(starts), rng
        )
        calls = max(trace.calls / len(starts), 1)
    # The user's own kernel should be seen to run.
    rate = max(process.rates.holding_rate * plan.move_calls / calls, 0.1)
    rates = process.rates._replace(holding_rate=rate, slow=0.0)
    return Trial(
        replace(process, kernel=kernel, rates=rates), starts, plan.calls + rate * calls, calls
    )


def with_choices(
    workers: Workers,
    budget: Budget,
    fit: Fit,
    plan: Trial,
    choices: Choices,
    rng: np.random.Generator,
) -> Trial:
    """Return a plan with the user's kernel, mu and rates."""
    plan = _with_kernel(workers, plan, choices.kernel, rng) if choices.kernel else plan
    process = plan.process
    given: Any = choices.regeneration
    if not choices.automatic:
        if isinstance(given, Array):
            given = fit_to_draws(given, fit.components, fit.weights, budget.target.layout)
        log_c = fit.log_z if choices.log_c is None else choices.log_c
        _check_c(log_c, fit.log_z, choices.holding_rate if choices.log_c is not None else None)
        rate = (
            c.MOST_LOCAL_SHARE / plan.move_calls
            if choices.holding_rate is None
            else choices.holding_rate
        )
        process = replace(process, rates=Rates(log_c, rate, False), given=given, ladder=Ladder())
        plan = plan._replace(calls=np.exp(log_c - fit.log_z) + rate * plan.move_calls)
    rates = process.rates._replace(exponential=choices.exponential)
    return plan._replace(process=replace(process, rates=rates))


def block_pace(
    fit: Fit, choices: Choices, whole: Layout, block: Layout, rng: np.random.Generator
) -> Pace:
    """Return a process for some of the variables, whose mu is the marginal of the learned one."""
    given: Any = choices.regeneration
    components, n = [], max(300, 4000 // len(fit.components))
    for component in fit.components:
        states = block.to_states(whole.to_flat(Mixture.single(component, whole).draw(rng, n)), rng)
        components.append(fit_component(Sample(states, np.full(n, 1 / n)), block))
    if isinstance(given, Array):
        given = fit_to_draws(given, components, fit.weights, block)
    rate = 1.0 if choices.holding_rate is None else choices.holding_rate
    mixture, rates = (
        Mixture.of(components, fit.weights, block),
        Rates(np.nan, rate, exponential=True),
    )
    process = Process(mixture, choices.kernel or LocalKernel(), rates, given)
    calls = 1 + rate * (1 + block.n_discrete)
    return Pace(process, 2.0, calls, calls * INTERPRETED_COST, warmup=1000, regenerates=False)
