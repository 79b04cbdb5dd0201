"""Choose the local kernel, its rate and the time between draws."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_restore._compat import pareto_shape
from pymc_restore._jit import Array
from pymc_restore.local.kernel import FOREIGN, HAMILTONIAN, WALK, LocalKernel
from pymc_restore.process.chain import Process, stalled
from pymc_restore.target.cost import INTERPRETED_COST
from pymc_restore.tuning.ensemble import Run, autocorrelation_times, run_chains
from pymc_restore.tuning.fit.importance import Round
from pymc_restore.tuning.fit.walk import LOCAL_ONLY, can_use_hmc
from pymc_restore.tuning.pace import Pace
from pymc_restore.workers import Workers

_LIGHT_LOCAL_SHARE = 0.06  # local density calls per regeneration, where mu fits well
_LOCAL_SHARES = (1.0, 8.0)
_PILOT_WORK = 6e8
_TOURS_TO_JUDGE = 60
_FREE_WORK_PER_DRAW = 1e5
_MOST_WORK_PER_DRAW = 3e6


@dataclass(frozen=True)
class _Trial:
    process: Process
    mixing: float  # time per effective draw
    touring: float  # time per effective tour; inf if too few were seen
    calls: float
    work: float

    @property
    def renewal(self) -> float:
        return self.mixing if np.isinf(self.touring) else max(self.mixing, self.touring / 2)


def fits_well(result: Round) -> bool:
    """Whether regenerations alone would sample well, so that no pilot run is needed."""
    if result.efficiency < 0.25 or result.effective() < 100:
        return False
    even = result.weights.max() * result.weights.size < max(12, 0.008 * result.weights.size)
    return even or pareto_shape(result.weights + 1e-300) < 0.65


class Pilot:
    """Tries variants of a draft process from some posterior draws."""

    def __init__(
        self,
        workers: Workers,
        draft: Process,
        log_z: float,
        starts: Array,
        rng: np.random.Generator,
    ) -> None:
        self.workers, self.target = workers, workers.target
        self.draft, self.log_z, self.starts, self.rng = draft, log_z, starts, rng
        self.regeneration_rate = float(np.exp(draft.rates.log_c - log_z))
        self.call_work = self.target.cost + draft.cost

    def _tuned(self, kernel: LocalKernel) -> tuple[LocalKernel, float]:
        """Return the kernel with a step size, and its density calls per move."""
        if kernel.kind == FOREIGN:
            return kernel, 10.0
        process = replace(self.draft, kernel=kernel, rates=LOCAL_ONLY, given=None)
        tune = kernel.step is None
        n = 30 if kernel.kind == HAMILTONIAN or not self.target.native else 100
        for gain in (1.0, 0.3, 0.1) if tune else (0.0,):
            run = run_chains(self.workers, process, self.starts, self.rng, n, 1.0, gain)
            process = replace(process, kernel=replace(kernel, step=float(np.median(run.steps))))
        return process.kernel, run.total("calls") / run.total("local_moves")

    def _with(self, kernel: LocalKernel, holding_rate: float) -> Process:
        rates = self.draft.rates._replace(holding_rate=holding_rate)
        return replace(self.draft, kernel=kernel, rates=rates)

    def probe(self) -> tuple[bool, bool]:
        """Say whether HMC diverges, and whether it goes where mu cannot.

        Either is a region that mu's own draws would never show.
        """
        if not (self.target.native and can_use_hmc(self.target, self.starts)):
            return False, False
        kernel, calls = self._tuned(LocalKernel(HAMILTONIAN))
        process = replace(self.draft, kernel=kernel, rates=LOCAL_ONLY, given=None)
        n = int(np.clip(_PILOT_WORK / (20 * len(self.starts) * calls * self.call_work), 60, 500))
        run = run_chains(self.workers, process, self.starts, self.rng, n, 1.0)
        log_mu = process.mixture.logpdf(run.states.reshape(-1, run.states.shape[-1]))
        uncovered = run.draws["logp"].ravel() - log_mu > self.log_z + np.log(300)
        allowed = 1 + 0.003 * uncovered.size
        return run.total("divergences") > allowed, bool(uncovered.sum() > allowed)

    @staticmethod
    def _python_work(process: Process) -> float:
        return bool(process.kernel.python) * process.rates.holding_rate * INTERPRETED_COST / 3

    def light(self, kernel: LocalKernel | None, efficiency: float) -> Pace:
        """Return the pace of a process that is nearly an importance sampler."""
        calls = 1.0 + self.target.layout.n_discrete
        if kernel is not None:
            kernel, calls = self._tuned(kernel)
        share = _LIGHT_LOCAL_SHARE
        if kernel is not None:  # the user's own kernel should be seen to run
            share = 0.1 * calls
        elif self.target.native:  # a poorer fit has more pockets that only local moves leave
            share = float(np.clip(3 * (0.92 - efficiency), share, 0.6))
            share *= min(1.0, 20 / self.target.layout.size)  # a random walk is no help there
        process = self._with(kernel or LocalKernel(), share / calls)
        return Pace(
            process,
            (1 + process.rates.exponential) / efficiency,
            1 + share,
            (1 + share) * self.call_work + self._python_work(process),
        )

    def _try(self, process: Process, calls_per_move: float) -> _Trial:
        """Run with ever longer intervals, until the draws show how fast the process mixes."""
        rate = process.rates.holding_rate
        calls = self.regeneration_rate + rate * calls_per_move
        work = calls * self.call_work + self._python_work(process)
        n = 150 if self.target.native else 50
        budget = max(_PILOT_WORK, 1500 * (1 + calls_per_move) * work / calls * 2)
        interval = 1 / min(self.regeneration_rate, rate or np.inf) / 2
        while True:
            interval = min(interval, budget / (len(self.starts) * n * work))
            limit = int(100 * calls * interval * n) + 2000
            run = run_chains(self.workers, process, self.starts, self.rng, n, interval, 0.0, limit)
            if run.draws.shape[1] < 4:
                raise stalled(limit)
            mixing, tours = _mixing(run), _effective_tours(run)
            slowest = max(mixing, run.draws.size / tours / 2)
            if slowest < n / 20 or interval * len(self.starts) * n * work > 0.7 * budget:
                break
            interval *= np.clip(slowest / 3, 2, 10)
        touring = interval * run.draws.size / tours if tours > _TOURS_TO_JUDGE else np.inf
        return _Trial(process, interval * mixing, touring, calls, work)

    def search(self, kernel: LocalKernel | None, holding_rate: float | None) -> Pace:
        """Return the cheapest variant, of those that regenerate if any does at a fair price."""
        kernels = [kernel or LocalKernel(WALK)]
        if kernel is None and can_use_hmc(self.target, self.starts):
            kernels.append(LocalKernel(HAMILTONIAN))
        shares = _LOCAL_SHARES if self.target.native else _LOCAL_SHARES[:1]
        trials = []
        for tuned, calls in map(self._tuned, kernels):
            rates = [share / calls for share in shares] if holding_rate is None else [holding_rate]
            trials += [self._try(self._with(tuned, rate), calls) for rate in rates]

        def price(trial: _Trial) -> float:
            # A short run misses the far regions that only gradients get out of quickly.
            return (
                trial.renewal * trial.work * (1 if trial.process.kernel.kind == HAMILTONIAN else 3)
            )

        best = min(trials, key=price)
        touring = [t for t in trials if np.isfinite(t.touring) and price(t) < 30 * price(best)]
        best = min(touring, key=price, default=best)
        most = max(
            _MOST_WORK_PER_DRAW / best.work, (100 if self.target.native else 20) / best.calls
        )
        renewal = min(best.renewal, most)
        regenerates = bool(touring) and best.touring < 50 * renewal
        return Pace(
            best.process,
            renewal,
            best.calls,
            best.work,
            self.regeneration_rate,
            30 if regenerates else 300,
            regenerates,
        )


def _mixing(run: Run) -> float:
    series = np.concatenate([run.states, run.draws["logp"][..., None]], axis=-1)
    return float(autocorrelation_times(series).max())


def _effective_tours(run: Run) -> float:
    sizes = np.concatenate([np.unique(tours, return_counts=True)[1] for tours in run.draws["tour"]])
    return sizes.sum() ** 2 / (sizes @ sizes)
