"""Start points for climbs, once some peaks are known."""

from typing import NamedTuple

import numpy as np

from pymc_restore.adapt.laplace import Peak
from pymc_restore.backends.pymc.model import Target
from pymc_restore.backends.pymc.prior import Starts, snap
from pymc_restore.core.arrays import Array
from pymc_restore.symmetry.group import Fold
from pymc_restore.tuning.discover.needles import components

_CHUNK_VALUES = 100_000
_INNER_SCALES = np.log(0.1), np.log(1.2)  # in standard deviations


class Landmarks(NamedTuple):
    """Some peaks as arrays. `whiteners` map offsets of the reals to sds along the `axes`."""

    centres: Array
    widths: Array
    heights: Array
    whiteners: Array
    axes: Array

    @classmethod
    def of(cls, peaks: list[Peak]) -> "Landmarks":
        """Collect the peaks."""
        columns = zip(*((p.centre, p.widths, p.height, p.whitener, p.axes) for p in peaks))
        return cls(*map(np.array, columns))

    @property
    def screening_cost(self) -> float:
        """Rough nanoseconds to propose a point and predict its density."""
        count, size = self.centres.shape
        return 60 + 40 * size + count * (15 + 3 * size + 0.05 * size**2)


class Scattered(NamedTuple):
    """States, and for each the index of the landmark that it came from, or -1."""

    states: Array
    parents: Array


def _near(peaks: Landmarks, starts: Starts, rng: np.random.Generator, n: int) -> Scattered:
    """Scatter states around the peaks, on every scale from their own to the prior's."""
    count, size = peaks.centres.shape
    narrowest = np.log(2 * np.where(peaks.widths > 0, peaks.widths, 0.1 * starts.spread))
    widest = np.maximum(np.log(starts.spread), narrowest + 3)
    chosen, reach = rng.integers(count, size=n), rng.random((n, 1))
    states, low, high = peaks.centres[chosen], narrowest[chosen], widest[chosen]
    high[::2] = low[::2] + 3.5  # neighbours are likelier within some tens of widths
    noise = rng.standard_normal((n, size))
    if size > 2:
        noise[::5] *= rng.random(noise[::5].shape) < 2 / size
    if count > 1:
        # Peaks often come in a cluster, or in products as with signs and labels.
        one, offset = rng.integers(count, size=(2, len(states[1::4])))
        gaps = peaks.centres[one] - peaks.centres[(one + 1 + offset % (count - 1)) % count]
        apart = np.sqrt((gaps**2 * np.exp(-2 * low[1::4])).mean(axis=1, keepdims=True))
        low[1::4] += np.log(np.maximum(apart, 1)) - 0.8
        high[1::4] = low[1::4] + 1.2
        others = peaks.centres[rng.integers(count, size=len(states[::7]))]
        states[::7] = np.where(rng.random(others.shape).argsort() < size // 2, others, states[::7])
    return Scattered(
        snap(starts.layout, states + noise * np.exp(low + reach * (high - low))), chosen
    )


def _within(peaks: Landmarks, rng: np.random.Generator, n: int) -> Scattered:
    """Scatter states inside the peaks, where a spike may stand.

    In several dimensions a peak's own draws keep to a shell, and climbs jump to its top.
    """
    chosen, reals = rng.integers(len(peaks.centres), size=n), peaks.axes.shape[1]
    noise = rng.standard_normal((n, reals)) * np.exp(rng.uniform(*_INNER_SCALES, (n, 1)))
    states = peaks.centres[chosen]
    for k in np.unique(chosen):
        states[chosen == k, states.shape[1] - reals :] += noise[chosen == k] @ peaks.axes[k]
    return Scattered(states, chosen)


def _redrawn(peaks: Landmarks, starts: Starts, rng: np.random.Generator, n: int) -> Scattered:
    """Draw one coordinate of a peak, or one component's block, from the prior.

    Peaks often share all but one part, such as a weak signal beside a strong one.
    """
    chosen, size = rng.integers(len(peaks.centres), size=n), starts.layout.size
    redrawn = np.arange(size) == rng.integers(size, size=(n, 1))
    blocks = [np.isin(np.arange(size), x) for group in components(starts.layout) for x in group]
    if blocks:
        redrawn[::2] = rng.choice(blocks, len(redrawn[::2]))
    return Scattered(np.where(redrawn, starts.draw(rng, n), peaks.centres[chosen]), chosen)


def scatter(
    peaks: Landmarks, starts: Starts, rng: np.random.Generator, n: int, near: int
) -> Scattered:
    """Return `n` states: `near` of them around the peaks, and the rest like the prior."""
    count = len(peaks.centres)
    inside = near // (2 + count)  # with many peaks, more are likelier between them
    redrawn = near // 3 if count > 2 else 0
    parts = [
        _near(peaks, starts, rng, near - inside - redrawn),
        _within(peaks, rng, inside),
        _redrawn(peaks, starts, rng, redrawn),
        Scattered(starts.draw(rng, n - near), np.full(n - near, -1)),
    ]
    return Scattered(*map(np.concatenate, zip(*parts)))


def screen(
    target: Target, peaks: Landmarks, starts: Starts, copies: Fold, seed: int, n: int, keep: int
) -> tuple[Scattered, Array]:
    """Of `n` scattered states, return the `keep` that the known peaks explain least.

    A small basin shows at a single call, as a density above what the peaks predict. That finds
    basins a hundred times smaller than climbs alone would. States compete only with others of
    similar predicted density, so that every scale is kept.

    Also return how often each peak was sighted from elsewhere, which is as good as a climb to it.
    """
    rng, first = np.random.default_rng(seed), target.layout.n_discrete
    top, chunk = peaks.heights.max(), _CHUNK_VALUES // target.layout.size + keep
    best, scores = scatter(peaks, starts, rng, keep, 0), np.full(keep, np.inf)
    sightings = np.zeros(len(peaks.heights), int)
    for done in range(0, n, chunk):
        size = max(min(chunk, n - done) // keep, 1) * keep
        states, parents = scatter(peaks, starts, rng, size, 3 * size // 4)
        folded = copies.fold(states)  # only to predict: a symmetry may fail just at a spike
        predicted, nearest = np.full(size, np.inf), np.zeros(size, int)
        with np.errstate(over="ignore", invalid="ignore"):
            for k, (centre, _, height, whitener, _) in enumerate(zip(*peaks)):
                offsets = (folded[:, first:] - centre[first:]) @ whitener
                drop = top - height + np.einsum("ij,ij->i", offsets, offsets) / 2
                nearest[drop < predicted] = k
                predicted = np.minimum(predicted, drop)
            ratios = np.fmin((top - target.evaluate(states) + 10) / (predicted + 10), np.inf)
        sighted = (nearest != parents) & (np.abs(ratios - 1) < 0.1)
        sightings += np.bincount(nearest[sighted], minlength=sightings.size)
        groups = np.argsort(predicted).reshape(keep, -1)
        winners = groups[np.arange(keep), ratios[groups].argmin(axis=1)]
        better = ratios[winners] < scores
        winners = winners[better]
        best.states[better], best.parents[better] = states[winners], parents[winners]
        scores[better] = ratios[winners]
    return best, sightings
