"""Fit a normal site to each predictor: the line that its slope follows where the latents are.

With draws of the normal that the sites give, this is the fixed point of Gaussian variational
inference (Khan and Lin, arXiv:1703.04265). A normal term's site is exact.
"""

import numpy as np

from pymc_restore.adapt import constants as c
from pymc_restore.backends.pymc.model import Target
from pymc_restore.backends.pymc.predictors import CURVED, LINEAR
from pymc_restore.core.arrays import Array
from pymc_restore.mu.conditional.system import Assembly, Sites
from pymc_restore.mu.conditional.whitening import Whitening

_HALVINGS = 12
_NUDGE = 1e-3


class SiteFitter:
    """Makes maps for a target. Its states are the model's own."""

    def __init__(self, target: Target, assembly: Assembly, rng: np.random.Generator) -> None:
        self.target, self.assembly, self.rng = target, assembly, rng
        self.latents = assembly.latents.mask[target.layout.order]
        self.is_exact = False  # whether every slope has lain on its line

    def _fitted(self, centres: Array, offsets: Array) -> Whitening:
        """Regress slopes on values, between pairs of states that differ in the latents alone."""
        latents, layout = self.assembly.latents, self.target.layout
        pairs = layout.to_flat(np.vstack([centres + offsets, centres - offsets]))
        values, slopes = (x.reshape(2, len(centres), -1) for x in latents.slopes(pairs))
        sound = np.isfinite(values + slopes).all(axis=0)
        values, slopes = np.where(sound, values, 0), np.where(sound, slopes, 0)
        runs, rises = values[0] - values[1], slopes[0] - slopes[1]
        precisions = -(rises * runs).sum(axis=0) / ((runs**2).sum(axis=0) + 1e-300)
        precisions = np.where(latents.kinds == CURVED, precisions.clip(0), precisions)
        precisions = np.where(latents.kinds == LINEAR, 0, precisions)
        intercepts = slopes + precisions * values
        sites = Sites(precisions, intercepts.sum(axis=(0, 1)) / (2 * sound.sum(axis=0)).clip(1))
        self.is_exact = np.allclose(intercepts, sites.slopes, 1e-7, 1e-7)
        function, sources = latents.factors
        system = self.assembly.system(sites, sources)
        return Whitening(layout, self.assembly.pattern, system, latents.n_factors, function.native)

    def _height(self, centres: Array, offsets: Array) -> Array:
        both = self.target.evaluate(np.vstack([centres + offsets, centres - offsets]))
        return np.fmax(both.reshape(2, -1).mean(axis=0), -np.inf)

    def _moved(self, whitening: Whitening, centres: Array) -> tuple[Array, Array]:
        """Return states nearer a map's means, and offsets of its spread, as far as both are safe."""
        count = self.latents.sum()
        means = whitening.to_model(centres * ~self.latents)[0]
        noise = np.where(self.latents, self.rng.standard_normal(centres.shape), centres)
        steps, offsets = means - centres, whitening.to_model(noise)[0] - means
        least = self._height(centres, 0 * offsets) - count - 10  # a normal would fall by half that
        for _ in range(_HALVINGS):
            if not (wild := (heights := self._height(centres, offsets)) < least).any():
                break
            offsets[wild] /= 2
        for _ in range(_HALVINGS):
            if not (worse := ~(self._height(centres + steps, offsets) > heights - np.sqrt(count))).any():
                break
            steps[worse] /= 2
        return centres + np.where(worse[:, None], 0, steps), offsets

    def fit(self, centres: Array, last: Whitening | None, passes: int) -> Whitening:
        """Refit the sites in turn with the latents of some states, from the `last` map if any."""
        if last is None:
            nudges = _NUDGE * self.latents * self.rng.standard_normal(centres.shape)
            last, self.is_exact = self._fitted(centres, nudges), False
        for _ in range(passes):
            if self.is_exact:
                break
            centres, offsets = self._moved(last, centres)
            last = self._fitted(centres, offsets)
        return last

    def pairs(self) -> int:
        """Return how many pairs of states the last fits may take."""
        return c.SITE_PAIRS.buys(2e6 + 600 * self.assembly.latents.kinds.size)
