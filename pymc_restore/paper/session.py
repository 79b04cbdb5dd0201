"""What the paper's further samplers have in common: set-up before, and output after."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_restore.adapt.choices import fit_to_draws
from pymc_restore.arguments.regeneration import read_regeneration
from pymc_restore.arguments.settings import (
    read_cores,
    read_model,
    read_seed,
    run_seed,
)
from pymc_restore.core.arrays import Array
from pymc_restore.core.workers import local_workers
from pymc_restore.errors import check_count, check_flag, check_number
from pymc_restore.model.code.graph import FlatFunction
from pymc_restore.model.dynamics import compile_potential, diffusion_target, require_reals
from pymc_restore.model.target import Target
from pymc_restore.mu.mixture import Mixture
from pymc_restore.mu.source import GivenMu
from pymc_restore.normalise import normalise
from pymc_restore.output.memory import check_size
from pymc_restore.output.results import Results
from pymc_restore.output.stats import all_stats, constant_stats
from pymc_restore.paper.bounds import candidates
from pymc_restore.paper.design import Designer, whitening
from pymc_restore.paper.general_chain import Motion
from pymc_restore.paper.learned import learned_from
from pymc_restore.paper.potential import (
    UNBOUNDED,
    Potential,
    require_smooth_potential,
    with_exact_steps,
    with_short_steps,
)
from pymc_restore.paper.smoothness import require_smooth
from pymc_restore.planning.job import Job
from pymc_restore.prepare import prepare, with_target
from pymc_restore.progress import Progress
from pymc_restore.results.estimates import warn_of_problems
from pymc_restore.results.record import read

DEFAULT_FLOOR = 0.5


def read_floor(floor: Any, log_c: Any) -> tuple[float, float | None]:
    """Check both. With a C of the user's, the only floor taken for granted is zero."""
    log_c = None if log_c is None else check_number("log_c", log_c, positive=False)
    if floor is None:
        return DEFAULT_FLOOR if log_c is None else 0.0, log_c
    return 0.0 if floor == 0 else check_number("floor", floor), log_c


class Session:
    """A compiled model, what the search learned about it, and the size of the run."""

    def __init__(
        self,
        model: Any,
        rng: Any,
        draws: int = 1,
        chains: int = 1,
        cores: int | None = None,
        random_seed: Any = None,
        progressbar: bool = False,
        var_names: Sequence[str] | None = None,
    ) -> None:
        self.model = read_model(model, draws)
        self.draws, self.chains = check_count("draws", draws), check_count("chains", chains)
        self.cores = read_cores(cores)
        check_size(self.draws, self.chains)
        self.seeds = np.random.default_rng(run_seed(random_seed)).integers(2**63, size=chains)
        job = Job(self.model, rng=read_seed(rng), progress=Progress(bool(progressbar)))
        job = replace(job, cores=self.cores, may_reduce=False, may_start_processes=False)
        self.rng = np.random.default_rng([job.tuning_seed, 1])

        def learn(job: Job, target: Target) -> Target:
            self.results = Results(self.model, target.layout, var_names)
            with prepare(job, target) as prepared:
                self.learned = learned_from(prepared, self.rng)
            return target

        with job.progress:
            self.target = with_target(job, learn)
        peak = self.learned.modes.flat[0, self.target.layout.order]
        check_size(self.draws, self.chains, self.results.row_bytes(peak))

    def mu(self, regeneration: Any) -> Mixture | GivenMu | None:
        """Read `regeneration`. None stands for the minimal distribution."""
        if isinstance(regeneration, str) and regeneration == "minimal":
            return None
        mu = read_regeneration(regeneration, self.target, self.model)
        if isinstance(mu, Array):
            return fit_to_draws(
                mu, self.learned.fit.components, self.learned.fit.weights, self.target.layout
            )
        return mu or self.learned.mixture

    def _potential(self, function: FlatFunction, bounds: tuple[float, float]) -> Potential:
        """Check a compiled potential, and choose its step."""
        potential, (states, weights) = (
            Potential(function, bounds),
            self.learned.sample[:2],
        )
        require_smooth_potential(potential, self.target, states, weights)
        if not potential.exact:
            return with_short_steps(potential, states, weights, self.draws * self.chains)
        far = candidates(self.learned, self.target.layout, self.rng)
        return with_exact_steps(potential, self.target, far, self.rng)

    def diffusion(
        self,
        drift: float,
        whiten: Any,
        potential: Callable | None = None,
        bounds: tuple[float, float] = UNBOUNDED,
    ) -> Designer:
        """Compile a diffusion and its partial rate, from arguments that `read_bounds` passed."""
        layout = self.target.layout
        require_reals(self.target)
        require_smooth(self.target, *self.learned.sample[:2])
        centre, factor = np.zeros(layout.size), np.eye(layout.size)
        if check_flag("whiten", whiten):
            centre, factor = whitening(self.learned)
        motion = Motion(centre, factor, float(drift))
        if potential is not None:
            function = compile_potential(potential, layout, centre, factor)
            motion = replace(motion, potential=self._potential(function, bounds))
        target = diffusion_target(self.target, centre, factor, float(drift), potential)
        return Designer(target, self.learned, motion, self.rng)

    def run(self, target: Target, function: Callable, process: Any, *arguments: Any) -> list:
        """Call `function(target, process, seed, draws, *arguments)` for each chain."""
        with local_workers(target, self.cores) as workers:
            return workers.map(function, [(process, s, self.draws, *arguments) for s in self.seeds])

    def output(self, runs: list, log_c: float, flags: int = 0, **attrs: Any) -> Any:
        """Return the chains as ArviZ output, and warn of any problem."""
        flags |= self.learned.flags
        traits = self.learned.traits
        constants = constant_stats(log_c, flags, normalise(self.model), traits)
        states = np.array([run.states for run in runs])
        idata = self.results.output(
            self.results.values(states),
            all_stats(np.array([run.draws for run in runs]), constants)
            | self.learned.mode_stats(states),
            **{f"restore_{name}": value for name, value in attrs.items()},
        )
        warn_of_problems(read(idata))
        return idata
