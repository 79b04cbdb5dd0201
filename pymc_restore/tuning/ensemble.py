"""Short runs of several chains, and how fast they mix."""

from typing import NamedTuple

import numpy as np

from pymc_restore.backends.pymc.model import Target
from pymc_restore.core.arrays import Array
from pymc_restore.core.workers import Workers
from pymc_restore.process.chain import Chain, Process

_WATCHED = 100


class Run(NamedTuple):
    """Draws of several chains, with leading axes (chain, draw)."""

    states: Array
    draws: Array

    def total(self, tally: str) -> float:
        """Add a running count over the chains."""
        return float(self.draws[tally][:, -1].sum())


def _run_one(
    target: Target,
    process: Process,
    start: Array,
    seed: int,
    n: int,
    interval: float,
    max_calls: int,
) -> tuple[Array, Array]:
    chain = Chain(target, process, np.random.default_rng(seed))
    chain.place(start)
    chain.state["wait"] = interval
    stretch = chain.run(n, interval, max_calls=max_calls)
    return stretch.states, stretch.draws


def run_each(
    workers: Workers,
    process: Process,
    starts: Array,
    rng: np.random.Generator,
    n: int,
    interval: float,
    max_calls: int,
) -> list[tuple[Array, Array]]:
    """Run a chain from each start, for `n` draws or `max_calls`. Return its states and draws."""
    tasks = [(process, x, rng.integers(2**63), n, interval, max_calls) for x in starts]
    if process.kernel.python is not None:  # it has state of its own, which cannot be shared
        workers = Workers(workers.target)
    return list(workers.map(_run_one, tasks))


def run_chains(
    workers: Workers,
    process: Process,
    starts: Array,
    rng: np.random.Generator,
    n: int,
    interval: float,
    max_calls: int = 2**60,
) -> Run:
    """Run a chain from each start. All are cut to the length of the shortest."""
    states, draws = zip(*run_each(workers, process, starts, rng, n, interval, max_calls))
    n = min(map(len, draws))
    return Run(np.array([x[:n] for x in states]), np.array([d[:n] for d in draws]))


def autocorrelation_times(series: Array) -> Array:
    """Return draws per independent draw, for last indices of (chain, draw, quantity).

    This is Geyer's initial positive sequence about the common mean, so chains that disagree
    count as slow. ArviZ's takes a Python loop per quantity, too slow for a thousand of them.
    """
    n, size = series.shape[1:]
    if size > 2 * _WATCHED:  # the leading ones govern the rest, of which a sample will do
        series = series[..., np.r_[:_WATCHED, _WATCHED : size : size // _WATCHED]]
    centred = series - series.mean(axis=(0, 1))
    centred = centred[..., centred.std(axis=(0, 1)) > 0]
    if n < 4 or not centred.size:
        return np.array([float(max(n, 1))])
    power = sum(np.abs(np.fft.rfft(chain, 2 * n, axis=0)) ** 2 for chain in centred)
    covariance = np.fft.irfft(power, axis=0)[: n - n % 2]
    pairs = (covariance[::2] + covariance[1::2]) / covariance[0]
    pairs = np.minimum.accumulate(np.maximum(pairs, 0), axis=0)
    return np.maximum(2 * pairs.sum(axis=0) - 1, 1.0)
