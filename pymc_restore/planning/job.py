"""What a front door asks of `prepare`, and what it gets."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from pymc_restore.adapt.weigh import Fit
from pymc_restore.arguments.settings import DEFAULT_SEED, Settings
from pymc_restore.core.workers import Workers
from pymc_restore.model.audit import Audit
from pymc_restore.model.target import Target
from pymc_restore.plan.record import Tuned
from pymc_restore.plan.view import Plan
from pymc_restore.planning.limits import Limits
from pymc_restore.progress import Progress
from pymc_restore.run.checkpoint import Checkpoint
from pymc_restore.run.goals import Goals


class Chains(NamedTuple):
    """Arguments that a checkpoint must agree with. None accepts what was saved."""

    chains: int | None = None
    keep_path: bool | None = None
    random_seed: int | None = None


@dataclass(frozen=True)
class Job:
    """A model, and the checked arguments that its plan depends on."""

    model: Any
    settings: Settings = field(default_factory=Settings)
    rng: int | None = None
    progress: Progress = field(default_factory=Progress)
    cores: int = 1
    compile_kwargs: dict[str, Any] | None = None
    plan: Plan | None = None
    names: tuple[str, ...] = ()  # of the value variables to sample, unless that is all of them
    may_reduce: bool = True  # whether states may be other than the model's own
    may_start_processes: bool = True
    executor: Any = None
    goals: Goals = field(default_factory=lambda: Goals(None, None))
    limits: Limits = field(default_factory=Limits)
    asked: Chains = field(default_factory=Chains)
    path: Path | None = None  # of a checkpoint
    saved: Checkpoint | None = None  # what that held

    @property
    def least_ess(self) -> float | None:
        """The ESS that has to fit in memory. With a limit, a huge one only means "until then"."""
        return None if min(self.limits) < math.inf else self.goals.ess

    @property
    def tuning_seed(self) -> int:
        """The seed of tuning, which is fixed unless the user gave one."""
        return DEFAULT_SEED if self.rng is None else self.rng


class Prepared(NamedTuple):
    """A plan for a target, with the run to resume, or else the `fit` of any tuning just done."""

    job: Job
    target: Target
    tuned: Tuned
    audit: Audit
    workers: Workers
    saved: Checkpoint | None
    fit: Fit | None
