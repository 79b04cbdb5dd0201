"""Fit a normal site to each predictor: the line that its slope follows where the latents are.

With draws of the normal that the sites give, this is the fixed point of Gaussian variational
inference (Khan and Lin, arXiv:1703.04265). A normal term's site is exact.
"""

import numpy as np

from pymc_restore.budget import constants as c
from pymc_restore.core.arrays import Array
from pymc_restore.model.latents.predictors import CURVED, LINEAR
from pymc_restore.model.target import Target
from pymc_restore.mu.conditional.system import Assembly, Sites
from pymc_restore.mu.conditional.whitening import Whitening

_HALVINGS = 12
_NUDGE = 1e-3
_STEP, _FEW = 0.1, 3  # of a parameter, and the pairs at which it is made


def _mean(values: Array) -> Array:
    """Average over sides and pairs, where those did not fail."""
    return np.nansum(values, axis=(0, 1)) / np.isfinite(values).sum(axis=(0, 1)).clip(1)


class SiteFitter:
    """Makes maps for a target. Its states are the model's own."""

    def __init__(self, target: Target, assembly: Assembly, rng: np.random.Generator) -> None:
        self.target, self.assembly, self.rng = target, assembly, rng
        self.latents = assembly.latents.mask[target.layout.order]
        self.is_exact = False  # whether every slope has lain on its line

    def _pairs(self, centres: Array, offsets: Array) -> tuple[Array, Array]:
        """Return the rows' values and slopes, with axes (side, pair, row). NaN if either fails."""
        flats = self.target.layout.to_flat(np.vstack([centres + offsets, centres - offsets]))
        values, slopes = (
            x.reshape(2, len(centres), -1) for x in self.assembly.latents.slopes(flats)
        )
        failed = np.where(np.isfinite(values + slopes).all(axis=0), 0, np.nan)
        return values + failed, slopes + failed

    def _precisions(self, values: Array, slopes: Array) -> Array:
        """Regress slopes on values within pairs, whose states differ in the latents alone.

        A heavy tail has no curvature, and a site with none would come loose from its prior's scale
        and shut a funnel's neck. So a residual has at least its weight in robust regression.
        """
        latents, runs = self.assembly.latents, values[0] - values[1]
        found = -np.nansum((slopes[0] - slopes[1]) * runs, 0) / (np.nansum(runs**2, 0) + 1e-300)
        least = (-_mean(slopes * values) / (_mean(values**2) + 1e-300) * latents.even).clip(0)
        kinds = latents.kinds
        return np.where(kinds == CURVED, found.clip(least), found * (kinds != LINEAR))

    def _changes(self, centres: Array, offsets: Array, places: Array) -> tuple[Array, Array]:
        """Return how the parameters at some places change each group's rate and row's slope."""
        latents = self.assembly.latents
        rates, tilts = np.zeros(latents.shaped.shape), np.zeros((places.size, latents.kinds.size))
        for k, place in enumerate(places):
            step = _STEP * (np.arange(centres.shape[1]) == place)
            low, high = (self._pairs(centres + side * step, offsets) for side in (-1, 1))
            below, above = self._precisions(*low), self._precisions(*high)
            weights = np.nansum((low[0][0] - low[0][1]) ** 2, axis=0)
            totals = [np.bincount(latents.groups, x * weights, len(rates)) for x in (below, above)]
            growth = np.nan_to_num(np.log(totals[1] / totals[0]) / 2).clip(-3 * _STEP, 3 * _STEP)
            rates[:, k] = growth / _STEP * latents.shaped[:, k]
            factor = np.exp(_STEP * rates[latents.groups, k])
            rises = high[1] / factor - low[1] * factor + (below + above) / 2 * (high[0] - low[0])
            tilts[k] = _mean(rises) / (2 * _STEP)
        return rates.round(9), np.where(np.abs(tilts) > 1e-9, tilts, 0)

    def _fitted(self, centres: Array, offsets: Array) -> Whitening:
        latents, layout = self.assembly.latents, self.target.layout
        places = np.argsort(layout.order)[latents.parameters]
        rates, tilts = self._changes(centres[:_FEW], offsets[:_FEW], places)
        middle = centres[:, places].mean(axis=0)
        values, slopes = self._pairs(centres, offsets)
        distances = centres[:, places] - middle
        slopes = slopes * np.exp(-distances @ rates.T)[:, latents.groups] - distances @ tilts
        precisions = self._precisions(values, slopes)
        intercepts = slopes + precisions * values
        sites = Sites(precisions, _mean(intercepts), tilts)
        # Far out, a heavy tail's slope is constant, and that is a line too.
        straight = (latents.kinds == CURVED) & (precisions < 1e-6) & (sites.slopes != 0)
        self.is_exact = np.allclose(intercepts, sites.slopes, 1e-7, 1e-7) and not straight.any()
        function, sources = latents.factors
        assert function.native
        parts = self.assembly.pattern, self.assembly.system(sites, sources), latents.n_factors
        constants = np.vstack([middle, rates])
        return Whitening(layout.with_whitened(self.latents), *parts, constants, function.native)

    def _height(self, centres: Array, offsets: Array) -> Array:
        both = self.target.evaluate(np.vstack([centres + offsets, centres - offsets]))
        return np.fmax(both.reshape(2, -1).mean(axis=0), -np.inf)

    def _moved(self, whitening: Whitening, centres: Array) -> tuple[Array, Array, bool]:
        """Return states nearer a map's means, and offsets of its spread, as far as both are safe.

        Also say whether the states were within that spread already.
        """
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
            if not (
                worse := ~(self._height(centres + steps, offsets) > heights - np.sqrt(count))
            ).any():
                break
            steps[worse] /= 2
        gaps = whitening.from_model(centres)[0][:, self.latents]
        return centres + np.where(worse[:, None], 0, steps), offsets, (gaps**2).mean() < 1

    def fit(self, centres: Array, last: Whitening | None, passes: int) -> Whitening:
        """Refit the sites in turn with the latents of some states, from the `last` map if any."""
        if last is None:
            nudges = _NUDGE * self.latents * self.rng.standard_normal(centres.shape)
            last, self.is_exact = self._fitted(centres, nudges), False
        settled = 0
        for _ in range(passes):
            if self.is_exact:
                break
            centres, offsets, arrived = self._moved(last, centres)
            last, settled = self._fitted(centres, offsets), settled + 1 if arrived else 0
            if settled == 2:
                break
        return last

    @property
    def pairs(self) -> int:
        """How many pairs of states the last fits may take."""
        return c.SITE_PAIRS.buys(2e6 + 600 * self.assembly.latents.kinds.size)
