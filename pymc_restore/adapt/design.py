"""From mu and the reports so far to the next round's plan: its chains, kernel, rungs and rates."""

from dataclasses import replace

import numpy as np

from pymc_restore.adapt.exploration import Exploration
from pymc_restore.adapt.ladder import adapt_rungs, calls_on_rungs, place_rungs
from pymc_restore.adapt.rounds import Report, Trial
from pymc_restore.adapt.warmup import warm_up
from pymc_restore.adapt.weigh import Fit, shares_of
from pymc_restore.budget import constants as c
from pymc_restore.budget.budget import Budget
from pymc_restore.core.arrays import Array
from pymc_restore.core.workers import Workers
from pymc_restore.kernels.kernel import DEEPEST, HAMILTONIAN, LocalKernel
from pymc_restore.mu.mixture import TAIL_SHARE, Mixture
from pymc_restore.process.chain import Process
from pymc_restore.process.jump import Rates
from pymc_restore.process.ladder import Ladder


def bridge_calls(budget: Budget, fit: Fit, report: Report) -> float:
    """Guess the calls for an effective tour of a bridge, as if log(p / mu) were normal."""
    rungs = max(np.sqrt(2 * fit.divergence) / c.SPACING, 2)
    return max(calls_on_rungs(budget, report.plan.move_calls, rungs)[1], report.plan.bridge_calls)


def is_in_reach(budget: Budget, report: Report, tour_calls: float) -> bool:
    """Whether a run within the bound would have enough such tours to be worth their calls."""
    return c.USELESS_TOURS[report.mixed] * tour_calls < budget.bound(c.SAMPLING, report.work)


def _wants_rungs(budget: Budget, fit: Fit, reports: list[Report]) -> bool:
    """Whether tours would be cheaper over a bridge, once local moves teach mu no more."""
    direct = [x for x in reports if not x.plan.process.ladder.top]
    # A first round is short, and had a mu that no tour had shaped. A fair fit gets a second.
    if (
        not direct
        or fit.drifting
        or fit.divergence < c.POCKET / min(len(direct), 2)
        or not (fit.stalled or len(direct) < len(reports))
    ):
        return False
    last, guess = direct[-1], bridge_calls(budget, fit, reports[-1])
    if last.touring < np.inf:
        # Long tours are seldom seen, so direct ones cost more than a short round shows.
        return is_in_reach(budget, last, guess) and guess < 1.5 * last.calls * last.touring
    # Directly, about one local move in so many would end a tour.
    direct_calls = last.plan.move_calls * np.exp(min(fit.divergence / 2, 50))
    return is_in_reach(budget, last, guess) and guess < max(
        direct_calls, last.total("calls") / c.TELLING_TOURS
    )


def _starts(
    fit: Fit, mu: Mixture, reports: list[Report], bridged: bool, rng: np.random.Generator
) -> Array:
    """Start enough chains for every component, and go on with as many until they have mixed."""
    pool, count = fit.pool, c.CHAINS
    if reports and not (
        bridged or fit.drifting or reports[-1].mixed or reports[-1].touring < np.inf
    ):
        count = int(np.clip(np.unique(pool.tours).size, c.CHAINS, len(reports[-1].chains)))
    shares = shares_of(mu.log_parts(pool.states))[1]
    # A light mode may only seem so, while its fit is poor.
    pool = pool.part(shares @ (pool.weights @ shares + c.LEAST_MASS) ** -0.5)
    return pool.states[pool.resample(rng, count)]


def _step_share(reports: list[Report]) -> float:
    """Return a share of the tuned step: less after rounds that diverged, and more after others."""
    share = 1.0
    for report in reports:
        diverged = report.divergent > c.DIVERGENT and report.total("divergences") > 2
        share = np.clip(share * (0.7 if diverged else 1.15), 0.25, 1.0)
    return float(share)


def _local_share(fit: Fit) -> float:
    """Return the local calls for each regeneration. A poorer fit has more pockets to leave."""
    efficiency = min(1.15 * fit.efficiency, np.exp(-fit.divergence)) / fit.inside
    return float(np.clip(3 * (0.92 - efficiency), c.LEAST_LOCAL_SHARE, c.MOST_LOCAL_SHARE))


def _log_z(fit: Fit, reports: list[Report]) -> float:
    """Return the best guess at the log evidence, at which calls are shared as intended.

    The pool cannot show how much of mu is impossible. If all its draws are, only a round can.
    """
    left = [x for x in reports if x.total("tour")]
    return left[-1].log_z if left and not np.isfinite(fit.log_ratios).any() else fit.log_z


def _tail_share(fit: Fit) -> float:
    """Return the share of mu in heavy tails, which grows with its misfit.

    A fit can only learn the tails that tours have reached, and those that it lacks are pockets.
    """
    return float(np.clip(c.TAILS_PER_MISFIT * fit.divergence, TAIL_SHARE, c.MOST_TAILS))


def _on_rungs(budget: Budget, plan: Trial, ladder: Ladder, reports: list[Report]) -> Trial:
    """Put a plan on a ladder, and share the calls so that neither draws nor tours fall short."""
    below, share = calls_on_rungs(budget, plan.move_calls, ladder.top)[0], c.TOP_SHARE
    if (last := reports[-1]).plan.process.ladder.top and last.touring < np.inf:
        top = last.plan.process.rates.holding_rate * last.plan.move_calls
        below = max(last.calls - top, 0.2 * last.calls) * ladder.top / last.plan.process.ladder.top
        lack = (c.WANTED_ESS * last.mixing) / (c.WANTED_TOURS * last.touring)
        share = np.clip(top / below * np.sqrt(lack), c.TOP_SHARE / 2, 4 * c.TOP_SHARE)
    rate = max(share * below / plan.move_calls, 1.0)
    rates = Rates(-float(ladder.log_weights[-1]), rate, False)
    process = replace(plan.process, rates=rates, ladder=ladder)
    bridged = plan._replace(process=process, calls=below + rate * plan.move_calls)
    work = budget.work(process.kernel.kind, process.cost)
    if bridged.fewest_calls < budget.tuning_left(work) or last.plan.process.ladder.top:
        return bridged
    return plan._replace(bridge_calls=budget.bound(c.SAMPLING, last.work))


def _with_speedup(process: Process, fit: Fit) -> Process:
    """Make a process hurry through the part of the posterior that regenerates least."""
    log_ratios = fit.pool.logp - process.mixture.logpdf(fit.pool.states)
    high = np.quantile(
        log_ratios, 1 - c.SLOW_SHARE, weights=fit.pool.weights, method="inverted_cdf"
    )
    return replace(
        process, rates=process.rates._replace(slow=float(np.exp(min(fit.log_z - high, -1))))
    )


def design(
    workers: Workers,
    budget: Budget,
    seen: Exploration,
    fit: Fit,
    reports: list[Report],
    calls: float,
    rng: np.random.Generator,
    starts: Array | None = None,
) -> Trial:
    """Trial a round of about so many `calls`. Direct regeneration is a bridge with no rungs."""
    target, share = budget.target, _local_share(fit)
    bridged, kind = _wants_rungs(budget, fit, reports), budget.kind
    mu = fit.mixture(budget, c.BRIDGE_TAILS if bridged else _tail_share(fit))
    starts = _starts(fit, mu, reports, bridged, rng) if starts is None else starts
    moves = calls / len(starts) / c.MOVES_OF_A_CHAIN
    depth = (
        DEEPEST if reports and reports[-1].mixed else int(np.clip(np.log2(moves) + 1, 5, DEEPEST))
    )
    kernel = LocalKernel(kind, depth=depth, rung_depth=c.RUNG_DEPTH)
    move_calls, before = float(budget.calls_per_move(kind)), target.meter.spent
    if reports and (old := reports[-1].plan).process.kernel.kind == kind:
        step = np.sqrt(old.process.kernel.first_step(1) * kernel.first_step(target.layout.size))
        kernel, move_calls = replace(kernel, step=float(step)), old.move_calls
    count = int(
        min(
            calls * share / (1 + share) / (4 * len(starts) * move_calls),
            30 * budget.moves_to_forget(kind),
        )
    )
    if kind == HAMILTONIAN or count > 8:
        kernel, starts, move_calls = warm_up(workers, mu, kernel, starts, max(count, 8), rng)
    if (shortening := _step_share(reports)) < 1:
        kernel, move_calls = (
            replace(kernel, step=kernel.first_step(1) * shortening),
            move_calls / shortening,
        )
    rates = Rates(_log_z(fit, reports), share / move_calls, False)
    process = Process(mu, kernel, rates, symmetry=seen.symmetry, whitening=seen.whitening)
    refused = reports[-1].plan.bridge_calls if reports else 0.0
    plan = Trial(process, starts, share + min(10 * fit.efficiency, 1), move_calls, refused)
    if bridged:
        last = reports[-1]
        ladder = last.plan.process.ladder
        if ladder.top and np.array_equal(
            last.plan.process.mixture.packed.coordinates, mu.packed.coordinates
        ):
            ladder = adapt_rungs(ladder, last.tallies)
        else:
            ladder = place_rungs(workers, budget, mu, rng)
        plan = _on_rungs(budget, plan, ladder, reports) if ladder.top else plan
    elif reports and reports[-1].touring < np.inf and target.native:
        plan = plan._replace(process=_with_speedup(process, fit), calls=1 + 1.5 * share)
    mu_work = mu.cost * min(1 / len(mu.weights) + 2 / move_calls, 1)
    budget.spend((target.meter.spent - before) * budget.work(kind, mu_work))
    return plan
