"""What the loop of tuning learns about a target, as the paper's other processes use it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pymc_restore.adapt.weigh import Fit
from pymc_restore.core.arrays import Array
from pymc_restore.flags import Flag, Traits
from pymc_restore.modes.grouping import Modes
from pymc_restore.modes.labels import Labels
from pymc_restore.mu.mixture import TAIL_SHARE, Mixture
from pymc_restore.mu.triangular.fit import Sample
from pymc_restore.output.stats import mode_stats
from pymc_restore.planning.job import Prepared

_EXCELLENT = 0.85  # an efficiency; a poorer mu gets heavier tails


@dataclass(frozen=True)
class Learned:
    """Mu, the modes, and independent `importance` draws of positive density with their weights."""

    fit: Fit
    mixture: Mixture
    importance: Sample
    modes: Modes
    labels: Labels
    flags: int
    traits: Traits

    @property
    def log_z(self) -> float:
        """An estimate of the log evidence."""
        return self.fit.log_z

    @property
    def sample(self) -> Sample:
        """Draws that follow the posterior, roughly."""
        return max(self.importance, self.fit.pool.sample, key=lambda x: x.n_effective)

    def resample(self, rng: np.random.Generator, n: int) -> Array:
        """Return some of those draws, equally weighted."""
        return rng.choice(self.sample.states, n, p=self.sample.weights)

    def mode_stats(self, states: Array) -> dict[str, Array]:
        """Return the mode stats of states with axes (chain, draw)."""
        modes = self.labels.modes(states.reshape(-1, states.shape[-1]))
        return mode_stats(self.labels, modes.reshape(states.shape[:-1]))


def learned_from(prepared: Prepared, rng: np.random.Generator) -> Learned:
    """Weigh draws of a mu that was just tuned, in the model's own coordinates."""
    fit, tuned, target = prepared.fit, prepared.tuned, prepared.target
    assert fit and tuned.labels
    tails = TAIL_SHARE * (1 if fit.efficiency > _EXCELLENT else 3)
    mixture = Mixture.of(fit.components, fit.weights, target.layout, tails)
    states = mixture.draw(rng, n := 6000 if target.native else 500)
    log_weights = prepared.workers.evaluate(states) - mixture.logpdf(states)
    kept = np.isfinite(log_weights)
    importance = Sample(states[kept], special.softmax(log_weights[kept]))
    if importance.n_effective > 50:
        fit = replace(fit, log_z=float(special.logsumexp(log_weights[kept]) - np.log(n)))
    flags = tuned.flags & ~Flag.WEAK_REGENERATION  # that is of another process
    return Learned(fit, mixture, importance, tuned.modes, tuned.labels, int(flags), tuned.traits)
