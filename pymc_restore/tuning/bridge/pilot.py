"""Choose the local kernel and its rate, for a process that regenerates straight from mu."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_restore.adapt.budget import SMALL, Budget
from pymc_restore.adapt.warmup import Stroll, Trail, move_walkers
from pymc_restore.core.arrays import Array
from pymc_restore.core.workers import LANES, Workers
from pymc_restore.kernels.kernel import FOREIGN, HAMILTONIAN, MOST_PIECES, WALK, LocalKernel
from pymc_restore.process.chain import Process
from pymc_restore.process.pace import Pace
from pymc_restore.tuning.bridge.trial import Trial, python_work, try_process
from pymc_restore.tuning.fit.importance import Round

# Local density calls per regeneration.
_LIGHT_LOCAL_SHARE = 0.06
_LOCAL_SHARES = (1.5, 8.0)
_FOREIGN_CALLS = 10.0  # a PyMC step's own calls cannot be counted
UNCOVERED = np.log(300)  # p / mu over its mean
# Shares of the tuned step, and their most pieces. The first shows whether any region is narrow.
_TRIED_STEPS = (1.0, 1), *((share, MOST_PIECES) for share in (0.8, 0.45, 0.25))
_SLOW_SHARE = 0.15  # of the posterior
_PLAIN_CALLS, _MOVES_TO_PRICE = 0.3, 4
_SAFER = 0.5
_TELLING_DRAWS = 4
_STEEP = 5.0  # the variance of the log density, over a normal's
_RARE = 0.003  # a share of moves that is no sign of anything


class Probe(NamedTuple):
    """A tuned kernel and its calls per move.

    The target is `awkward` if it has a narrow region, or one that mu's draws would never show.
    It is `in_funnel` if moves diverge and the log density varies far more than they can change it.
    """

    kernel: LocalKernel
    calls: float
    awkward: bool = False
    in_funnel: bool = False


def hastened(process: Process, states: Array, logp: Array) -> Process:
    """Make a process hurry through those of some posterior draws that regenerate least."""
    log_ratios = logp - process.mixture.logpdf(states)
    log_slow = process.rates.log_c - np.quantile(log_ratios, 1 - _SLOW_SHARE)
    return replace(process, rates=process.rates._replace(slow=float(np.exp(min(log_slow, 0.0)))))


@dataclass(frozen=True)
class Pilot:
    """Tries variants of a draft process, from some posterior draws."""

    workers: Workers
    budget: Budget
    draft: Process
    log_z: float
    starts: Array
    rng: np.random.Generator

    @property
    def _tour_rate(self) -> float:
        return float(np.exp(self.draft.rates.log_c - self.log_z))

    def _stroll(
        self, kernel: LocalKernel, draws: int, gain: float = 0.0, everywhere: bool = False
    ) -> Trail:
        stroll = Stroll(self.draft.mixture, kernel, draws, gain=gain)
        starts = self.starts if everywhere else self.starts[:LANES]
        return move_walkers(self.workers, stroll, starts, self.workers.evaluate(starts), self.rng)

    def tuned(self, kernel: LocalKernel) -> tuple[LocalKernel, float]:
        """Return the kernel with a step size, and its density calls per move."""
        if kernel.kind == FOREIGN:
            return kernel, _FOREIGN_CALLS
        n = 20 if kernel.kind == HAMILTONIAN else 100 if self.budget.native else 30
        for gain in (3.0, 1.0, 0.5) if kernel.step is None else (0.0,):
            trail = self._stroll(kernel, n, gain)
            kernel = replace(kernel, step=float(np.median(trail.steps)))
        pieces = MOST_PIECES if kernel.kind == HAMILTONIAN else 1
        return replace(kernel, pieces=pieces), trail.calls / trail.logp.size

    def _with(self, kernel: LocalKernel, holding_rate: float) -> Process:
        rates = self.draft.rates._replace(holding_rate=holding_rate)
        return replace(self.draft, kernel=kernel, rates=rates)

    def probe(self) -> Probe:
        """Tune a Hamiltonian kernel, shorten its step while it diverges, and see where it goes."""
        kernel, calls = self.tuned(LocalKernel(HAMILTONIAN))
        allowed = self.budget.pilot_calls(self.budget.work(HAMILTONIAN, self.draft.cost)) / 5
        n = int(np.clip(allowed / (len(self.starts) * calls), 8, 100))
        n = min(n, self.budget.most_states() // len(self.starts))
        rare, step = _RARE * n * len(self.starts), kernel.first_step(1)
        for shortening, pieces in _TRIED_STEPS:
            kernel = replace(kernel, step=step * shortening)
            trail = self._stroll(replace(kernel, pieces=pieces), n, everywhere=True)
            news = f"{trail.divergences} of {trail.logp.size} moves diverged"
            self.budget.report("probing", 1.0, f"{news} at step {kernel.step:.2g}")
            if trail.divergences <= rare:
                break
        log_mu = self.draft.mixture.logpdf(trail.states.reshape(trail.logp.size, -1))
        uncovered = (trail.logp.ravel() - log_mu > self.log_z + UNCOVERED).sum() > 1 + rare
        steep = bool(trail.logp.var() > _STEEP * self.budget.reals / 2)
        awkward = bool(uncovered or shortening < 1)
        calls = trail.calls / trail.logp.size
        if shortening < 1:
            kernel, calls = self._with_plain_moves(kernel, calls)
        return Probe(kernel, calls, awkward, shortening < 1 and steep)

    def _with_plain_moves(self, kernel: LocalKernel, calls: float) -> tuple[LocalKernel, float]:
        """Give a share of the calls to moves without mu's map.

        Deep in a narrow region the map extrapolates, and may bend it past any trajectory's reach.
        """
        trail = self._stroll(replace(kernel, plain_share=1.0), _MOVES_TO_PRICE)
        plain = max(trail.calls / trail.logp.size, calls)
        odds = _PLAIN_CALLS / (1 - _PLAIN_CALLS) * calls / plain
        share = odds / (1 + odds)
        return replace(kernel, plain_share=share), calls + share * (plain - calls)

    def light(self, kernel: LocalKernel | None, efficiency: float) -> Pace:
        """Return the pace of a process that is nearly an importance sampler."""
        layout = self.budget.layout
        calls, share = 1.0 + self.budget.sweep, _LIGHT_LOCAL_SHARE
        if kernel is not None:  # the user's own kernel should be seen to run
            kernel, calls = self.tuned(kernel)
            share = 0.1 * calls
        elif self.budget.native:  # a poorer fit has more pockets that only local moves leave
            share = float(np.clip(3 * (0.92 - efficiency), share, 0.6))
            share *= min(1.0, 20 / layout.size)  # a random walk is no help there
        process = self._with(kernel or LocalKernel(), share / calls)
        work = (1 + share) * self.budget.work(mu=process.cost) + python_work(process)
        return Pace(process, (1 + process.rates.exponential) / efficiency, 1 + share, work)

    def untried(self, kernel: LocalKernel | None, holding_rate: float | None, seen: Round) -> Pace:
        """Guess a pace from a round's efficiency, where no calls are left for pilot runs."""
        kernel = kernel or LocalKernel(HAMILTONIAN if self.workers.target.has_gradient else WALK)
        calls, tour_rate = self.budget.calls_per_move(kernel.kind), self._tour_rate
        rate = _LOCAL_SHARES[0] * (1 - seen.efficiency) / calls
        rate = max(rate, _LIGHT_LOCAL_SHARE / calls) if holding_rate is None else holding_rate
        # A round's best draw may be all that it has, and its efficiency then only an upper bound.
        time = 1 / seen.efficiency / tour_rate
        touring = time if seen.effective() > _TELLING_DRAWS else np.inf
        work = self.budget.work(kernel.kind, self.draft.cost)
        costs = tour_rate + rate * calls, work, tour_rate
        return Trial(self._with(kernel, rate), time, touring, *costs).pace(self.budget)

    def direct(self, kernel: LocalKernel, calls: float, holding_rate: float | None) -> Trial:
        """Return the cheapest variant, given a tuned kernel and its calls per move."""
        tour_rate = self._tour_rate
        allowed = self.budget.pilot_calls(self.budget.work(kernel.kind, self.draft.cost))
        allowed = max(allowed, int(1000 * calls))
        shares = _LOCAL_SHARES[: 1 + (self.budget.cheap and self.budget.layout.size <= SMALL)]
        trials = []
        for rate in [share / calls for share in shares] if holding_rate is None else [holding_rate]:
            run = self.starts[:LANES], self.rng, tour_rate + rate * calls, tour_rate, allowed
            trials.append(try_process(self.workers, self.budget, self._with(kernel, rate), *run))
        best = min(trials, key=lambda trial: (trial.needed_calls, trial.mixing * trial.calls))
        # Regenerations reach narrow corners that the probe did not.
        if best.divergent > _RARE:
            shorter = replace(kernel, step=kernel.first_step(1) * _SAFER)
            local = (best.calls - tour_rate) / _SAFER
            return replace(
                best, process=replace(best.process, kernel=shorter), calls=tour_rate + local
            )
        return best
