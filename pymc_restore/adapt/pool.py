"""The one pool of points that mu is fitted to, and how fast the chains behind it mixed."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from pymc_restore.budget import constants as c
from pymc_restore.core.arrays import Array
from pymc_restore.core.threads import in_parallel
from pymc_restore.mu.triangular.fit import Sample

_WATCHED = 100


@dataclass(frozen=True)
class Pool:
    """States with weights that make them follow the posterior, as far as is known.

    `worth` is the share of an independent draw that each is. States of different `tours` are
    independent.
    """

    states: Array
    logp: Array
    weights: Array
    worth: Array
    tours: Array

    def __len__(self) -> int:
        return len(self.logp)

    @classmethod
    def of(cls, states: Array, logp: Array) -> "Pool":
        """Return a pool of independent states with equal weights."""
        n = len(logp)
        return cls(states, logp, np.full(n, 1 / n), np.ones(n), np.arange(n))

    @property
    def n_effective(self) -> float:
        """Number of independent draws that the pool is worth."""
        return float(1 / (self.weights**2 @ (1 / self.worth)))

    @property
    def sample(self) -> Sample:
        """The pool as fits take it."""
        return Sample(self.states, self.weights, self.n_effective * (self.weights @ self.weights))

    def part(self, shares: Array) -> "Pool":
        """Reweight by each state's share, and drop the states that no longer count."""
        weights = self.weights * shares
        weights = weights / weights.max()
        kept = weights >= min(1e-3, np.quantile(weights, 0.9) * 1e-2) + 1e-12
        states, logp, _, worth, tours = (x[kept] for x in vars(self).values())
        return Pool(states, logp, weights[kept] / weights[kept].sum(), worth, tours)

    def joined(self, other: "Pool", share: float) -> "Pool":
        """Add another pool, which gets a `share` of the weight."""
        other = replace(
            other, weights=share * other.weights, tours=other.tours + self.tours.max() + 1
        )
        lighter = replace(self, weights=(1 - share) * self.weights)
        return Pool(*map(np.concatenate, zip(vars(lighter).values(), vars(other).values())))

    def resample(self, rng: np.random.Generator, n: int) -> Array:
        """Return `n` rows by systematic resampling, which spreads them over the tours."""
        return np.cumsum(self.weights)[:-1].searchsorted((np.arange(n) + rng.random()) / n)

    def thinned(self, rng: np.random.Generator, most: int) -> "Pool":
        """Keep about `most` states. A light one is kept by chance, and then counts for more."""
        if len(self) <= most:
            return self
        chances = np.minimum(most * np.sqrt(self.weights) / np.sqrt(self.weights).sum(), 1)
        kept = np.diff(np.floor(np.cumsum(chances) + rng.random()), prepend=0) > 0
        return replace(self, worth=np.minimum(self.worth / chances, 1)).part(kept / chances)

    def split(self) -> tuple["Pool", "Pool"]:
        """Return states to fit, and others to judge the fit: whole tours, if there are several."""
        _, first, index = np.unique(self.tours, return_index=True, return_inverse=True)
        sizes = np.bincount(index, self.weights)
        order = np.argsort(first * 0.618034 % 1)  # which spreads them over the chains and rounds
        chosen = np.zeros(sizes.size, bool)
        chosen[order] = np.cumsum(sizes[order]) - sizes[order] / 2 < c.HELD_OUT
        held = chosen[index]
        if not c.HELD_OUT / 3 < self.weights @ held < 2 * c.HELD_OUT or sizes.size < 4:
            held = np.arange(len(self)) >= (1 - c.HELD_OUT) * len(self) - 0.5
        return self.part(~held), self.part(held)


def autocorrelation_times(chains: list[Array], own_means: bool = False) -> Array:
    """Return draws per independent draw for each column, given chains of any lengths.

    This is Geyer's initial positive sequence. About the common mean, chains that disagree count as
    slow. ArviZ's takes a Python loop for each column, too slow for a thousand of them.
    """
    n, size = max(map(len, chains)), chains[0].shape[1]
    # The leading ones govern the rest, of which a sample will do.
    watched = np.r_[: min(_WATCHED, size), _WATCHED : size : max(size // _WATCHED, 1)]

    def summary(x: Array) -> tuple[Array, Array, Array]:
        columns = x.T[watched]
        return columns, columns.mean(axis=1), np.ptp(columns, axis=1)

    series, means, ranges = zip(*in_parallel(summary, chains))
    mean = np.average(means, axis=0, weights=list(map(len, chains)))
    spans = np.max(ranges, axis=0) + np.ptp([x[:, 0] for x in series], axis=0)
    if n < 4 or not (varies := spans > 0).any():
        return np.array([float(n) if (spans > 0).any() else 1.0])
    length = fft.next_fast_len(2 * n, real=True)

    def spectrum(k: int) -> Array:
        centred = series[k][varies] - (means[k] if own_means else mean)[varies, None]
        return np.abs(fft.rfft((centred / spans[varies, None]).astype(np.float32), length)) ** 2

    power = sum(in_parallel(spectrum, range(len(chains))), np.zeros((1, 1)))
    covariance = fft.irfft(power, length).T[: n - n % 2]
    pairs = (covariance[::2] + covariance[1::2]) / (covariance[0] + 1e-300)
    pairs = np.minimum.accumulate(np.maximum(pairs, 0), axis=0)
    return np.maximum(2 * pairs.sum(axis=0) - 1, 1.0)
