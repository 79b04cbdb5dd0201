"""The frozen result of tuning, as the package uses it."""

from dataclasses import dataclass, field, replace
from typing import Any

from pymc_restore.adapt.history import Row
from pymc_restore.flags import Traits
from pymc_restore.model.fingerprint import Fingerprint
from pymc_restore.model.target import Target
from pymc_restore.modes.grouping import Modes
from pymc_restore.modes.labels import Labels
from pymc_restore.mu.conditional.stored import StoredWhitening
from pymc_restore.process.pace import Pace


@dataclass(frozen=True)
class Tuned:
    """A plan. Checkpoints of formats 1 and 2 may lack any field that has a default.

    There are no `labels` for a block of the variables. A plan from a file has its whitening
    `unbuilt` until it meets a model, and one from a checkpoint has no `layout` until then.
    """

    pace: Pace
    flags: int
    modes: Modes
    fingerprint: Fingerprint
    layout: Any
    labels: Labels | None = None
    traits: Traits = field(default_factory=Traits)
    calls: int | None = None  # of tuning
    history: tuple[Row, ...] = ()
    unbuilt: StoredWhitening | None = None
    seconds: float = 0.0  # of tuning in this process, compilation aside

    def built(self, target: Target) -> "Tuned | None":
        """Compile any unbuilt whitening from a target's graph. None if that does not have it."""
        if self.unbuilt is None:
            return replace(self, layout=target.layout)
        if not (whitening := self.unbuilt.rebuilt(target)):
            return None
        pace = replace(self.pace, process=replace(self.pace.process, whitening=whitening))
        labels = self.labels and self.labels._replace(whitening=whitening)
        return replace(self, pace=pace, layout=target.layout, labels=labels, unbuilt=None)
