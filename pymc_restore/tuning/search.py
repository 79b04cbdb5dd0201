"""Find the modes: many climbs, from the prior and from around the peaks found so far."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_restore._jit import Array
from pymc_restore.errors import RestoreError
from pymc_restore.target.prior import Starts, snap
from pymc_restore.tuning.climb import Climbs, climb
from pymc_restore.tuning.improper import refuse_flat_directions
from pymc_restore.tuning.laplace import Peak, Surveyor
from pymc_restore.tuning.peaks import PeakSet, terrain
from pymc_restore.workers import LANES, Workers

# Each is (work to spend, fewest climbs, most climbs). Work is in units of `Target.cost`.
_ONE_PEAK = (2.5e8, 32, 2000)
_SEVERAL_PEAKS = (1.5e9, 48, 12_000)
_STILL_FINDING = (1e10, 256, 60_000)
_MOST_PEAKS = 1500
_MOST_DISCRETE_PEAKS = 100
_LARGEST_BATCH_VALUES = 500_000


@dataclass
class Survey:
    """What a search found."""

    peaks: list[Peak]
    climbs: int
    origin: Array  # a state of positive density that owes nothing to any peak
    unbounded: bool  # the highest climb found no level top, as in a funnel
    nan_share: float  # of the prior's starts


def _feasible_starts(
    workers: Workers, starts: Starts, given: Array, rng: np.random.Generator
) -> tuple[Array, Array, float]:
    """Return states of positive density, their log densities, and the share of NaNs met."""
    target = workers.target
    states = np.vstack([starts.initial, given, starts.draw(rng, 31)])
    values = workers.evaluate(states)
    most = np.clip(5e8 / (target.cost + 100 * target.layout.size), 500, 100_000)
    while np.isfinite(values).sum() < LANES and len(states) < most:
        more = starts.draw(rng, len(states))
        states, values = np.vstack([states, more]), np.append(values, workers.evaluate(more))
    finite = np.isfinite(values)
    if not finite.any():
        raise RestoreError(
            f"The log density is {'NaN' if np.isnan(values).all() else '-inf'} at all "
            f"{len(states):,} points tried, the initial point among them. Check the model with "
            "`model.debug()`, or pass a point of positive density in `start_points`."
        )
    return states[finite], values[finite], float(np.isnan(values).mean())


def _near_peaks(peaks: list[Peak], starts: Starts, rng: np.random.Generator, n: int) -> Array:
    """Scatter starts around peaks, on every scale from their own to the prior's."""
    centres = np.array([peak.centre for peak in peaks])
    chosen = rng.integers(len(peaks), size=n)
    widths = np.array([peak.widths for peak in peaks])[chosen]
    widths = np.where(widths > 0, widths, 0.1 * starts.spread)
    widest = np.maximum(starts.spread, 30 * widths)
    reach = rng.random((n, 1))
    noise = rng.normal(size=widths.shape)
    sparse = rng.random(n) < 0.3
    noise[sparse] *= rng.random(noise[sparse].shape) < 2 / widths.shape[1]
    states = centres[chosen]
    if len(peaks) > 1:
        # Peaks often come in products, as with signs or labels, or in a cluster.
        others = centres[rng.integers(len(peaks), size=n)]
        kind = rng.random((n, 1))
        states = np.where((kind < 0.2) & (rng.random(states.shape) < 0.5), others, states)
        widest = np.where(kind > 0.7, np.maximum(centres.std(axis=0), 2 * widths), widest)
        reach = np.where(kind > 0.7, reach**0.2, reach)
    return states + noise * (2 * widths) ** (1 - reach) * widest**reach


def _affordable(budget: tuple[float, int, int], work_per_climb: float) -> int:
    return int(np.clip(budget[0] / work_per_climb, budget[1], budget[2]))


def _climbs_wanted(found: PeakSet, done: int, last_news: int, work_per_climb: float) -> int:
    """Decide how long to search.

    A peak that was reached only once suggests others of its kind that were never reached. So
    does one that was found late.
    """
    if len(found.peaks) < 2:
        return _affordable(_ONE_PEAK, work_per_climb)
    relevant = found.relevant()
    wanted = _affordable(_SEVERAL_PEAKS, work_per_climb)
    if len(relevant) < 2 and sum(peak.converged for peak in found.peaks) < 2:
        wanted = _affordable(_ONE_PEAK, work_per_climb)
    if any(peak.hits == 1 and peak.converged for peak in relevant):
        last_news = done
    return max(wanted, min(3 * last_news, _affordable(_STILL_FINDING, work_per_climb)))


def search(
    workers: Workers,
    starts: Starts,
    rng: np.random.Generator,
    given: Array,
    budget: int | None,
    report: Callable[[str], None],
) -> Survey:
    """Climb until no relevant peak is likely to be unseen, or `budget` times if that is given."""
    target, layout = workers.target, workers.target.layout
    first = layout.n_discrete
    feasible, values, nan_share = _feasible_starts(workers, starts, given, rng)
    # Finite differences take less time than compiling a gradient, in a few dimensions.
    if layout.size - first > (12 if target.native else 3):
        target.enable_gradient()
    best = values.argmax()
    surveyor = Surveyor(target, feasible[best], values[best])
    axes = np.diag(
        np.minimum(
            np.diag(surveyor.rescale(np.diag(starts.spread[first:]))[0]),
            1e6 * starts.spread[first:],
        )
    )
    found = PeakSet(workers)
    batch = np.vstack([given, feasible[:LANES][:budget]])
    done = last_news = 0
    call_cost = target.cost * (1.5 if target.has_gradient else 1) + 15 * layout.size
    while len(batch):
        ground = terrain(target, axes, found.peaks)
        pieces = np.array_split(batch, min(len(batch), LANES if target.native else 8 * LANES))
        parts = workers.map(climb, [(ground, piece) for piece in pieces])
        climbs = Climbs(*map(np.concatenate, list(zip(*parts))[:3]), sum(p.calls for p in parts))
        known = sum(peak.converged for peak in found.relevant())
        found.add(climbs, axes, most_new=max(LANES, len(batch) // 8))
        done += len(batch)
        if sum(peak.converged for peak in found.relevant()) > known:
            last_news = done
        report(f"{done:,} climbs, {len(found.relevant())} modes")
        if found.peaks:
            heaviest = max(found.peaks, key=lambda peak: (peak.converged, peak.log_mass))
            axes = heaviest.axes if heaviest.converged else axes
            if target.unnormalised and done == len(batch):
                refuse_flat_directions(target, heaviest)
        work_per_climb = climbs.calls * call_cost / len(batch) + found.cost / done
        wanted = budget or _climbs_wanted(found, done, last_news, work_per_climb)
        if not budget and len(found.relevant()) > (_MOST_DISCRETE_PEAKS if first else _MOST_PEAKS):
            break
        size = min(wanted - done, 3 * done, 2048, LANES + _LARGEST_BATCH_VALUES // layout.size)
        if size < (1 if budget else LANES):
            break
        n_near = size // (2 if len(found.peaks) > 1 else 3) if found.peaks else 0
        batch = starts.draw(rng, size - n_near)
        if n_near:
            near = _near_peaks(found.relevant(), starts, rng, n_near)
            batch = rng.permutation(np.vstack([batch, snap(layout, near)]))
    level = max((peak.height for peak in found.peaks if peak.converged), default=-np.inf)
    return Survey(found.peaks, done, feasible[0], found.highest_stall > level, nan_share)
