"""The frozen result of tuning, as the package uses it."""

from dataclasses import dataclass, field, replace

from pymc_restore.adapt.history import Row
from pymc_restore.backends.pymc.fingerprint import Fingerprint
from pymc_restore.backends.pymc.model import Target
from pymc_restore.core.layout import Layout
from pymc_restore.driver.archive import StoredPlan
from pymc_restore.flags import Traits
from pymc_restore.modes.grouping import Modes
from pymc_restore.modes.labels import Labels
from pymc_restore.mu.conditional.stored import StoredWhitening
from pymc_restore.process.pace import Pace


@dataclass(frozen=True)
class Tuned:
    """A plan. `layout` is that of the variables that the process samples.

    There are no `labels` for a block of the variables, or from a checkpoint that has none. A plan
    from a file has its whitening `unbuilt`, until it meets a model.
    """

    pace: Pace
    flags: int
    modes: Modes
    fingerprint: Fingerprint
    layout: Layout
    labels: Labels | None = None
    traits: Traits = field(default_factory=Traits)
    calls: int | None = None  # of tuning; older checkpoints do not say
    history: tuple[Row, ...] = ()
    unbuilt: StoredWhitening | None = None
    seconds: float = 0.0  # of tuning in this process, compilation aside

    def stored(self) -> StoredPlan:
        """Return what a file can hold."""
        own = self.pace.process.whitening
        whitening = StoredWhitening.of(own, self.fingerprint.states) if own else self.unbuilt
        parts = self.pace, self.flags, self.modes, self.fingerprint, self.labels, self.traits
        return StoredPlan(*parts, self.calls, self.history, whitening)

    @classmethod
    def of(cls, stored: StoredPlan, layout: Layout) -> "Tuned":
        """Return a plan that was read."""
        parts = stored.pace, stored.flags, stored.modes, stored.fingerprint, layout, stored.labels
        return cls(*parts, stored.traits, stored.tuning_calls, stored.history, stored.whitening)

    def built(self, target: Target) -> "Tuned | None":
        """Compile any unbuilt whitening from a target's graph. None if that does not have it."""
        if self.unbuilt is None:
            return self
        if not (whitening := self.unbuilt.rebuilt(target)):
            return None
        pace = replace(self.pace, process=replace(self.pace.process, whitening=whitening))
        labels = self.labels and self.labels._replace(whitening=whitening)
        return replace(self, pace=pace, labels=labels, unbuilt=None)
