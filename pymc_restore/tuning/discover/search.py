"""Find the modes: many climbs, from the prior and from around the peaks found so far."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_restore._jit import Array
from pymc_restore.errors import RestoreError
from pymc_restore.target.prior import Starts
from pymc_restore.tuning.discover.climb import Climbs, Terrain, climb
from pymc_restore.tuning.discover.improper import refuse_flat_directions
from pymc_restore.tuning.discover.laplace import Peak, Surveyor
from pymc_restore.tuning.discover.peaks import PeakSet, terrain
from pymc_restore.tuning.discover.scatter import Landmarks, Scattered, scatter, screen
from pymc_restore.workers import LANES, Workers

# Each is (work to spend, fewest climbs, most climbs). Work is in units of `Target.cost`.
_ONE_PEAK = (2.5e8, 32, 2000)
_SEVERAL_PEAKS = (1.5e9, 48, 12_000)
_STILL_FINDING = (1e10, 256, 150_000)
_SCREENING_SHARE = 0.5
_MOST_LANDMARKS = 100
_MOST_PEAKS = 1500
_MOST_DISCRETE_PEAKS = 100
_LARGEST_BATCH_VALUES = 500_000


@dataclass
class Survey:
    """What a search found."""

    peaks: list[Peak]
    origin: Array  # a state of positive density that owes nothing to any peak
    topless: bool  # the highest climb found no level top, as at a wall or a kink
    singular: bool  # it went on rising past every peak, as in a funnel
    cut_short: bool  # modes were still turning up when it ended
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


def _next_starts(
    workers: Workers, found: PeakSet, starts: Starts, rng: np.random.Generator, n: int, work: float
) -> Scattered:
    """Return `n` starts, a quarter of them picked by spending `work` on single calls."""
    if not found.peaks:
        return Scattered(starts.draw(rng, n), np.full(n, -1))
    heaviest = np.argsort([-peak.log_mass for peak in found.peaks])
    screened, relevant = heaviest[:_MOST_LANDMARKS], heaviest[: len(found.relevant())]
    known = Landmarks.of([found.peaks[k] for k in screened])
    keep = max(n // (4 * LANES), 1)
    each = int(work / (workers.target.cost + known.screening_cost) / LANES)
    tasks = [(known, starts, rng.integers(2**63), each, keep) for _ in range(LANES)]
    parts = []
    for part, sightings in workers.map(screen, tasks):
        parts.append(part)
        for k, count in zip(screened, sightings):
            found.peaks[k].sightings += int(count)
    rest = max(n - LANES * keep, 0)
    parts.append(
        scatter(Landmarks.of([found.peaks[k] for k in relevant]), starts, rng, rest, rest // 3)
    )
    states, parents = map(np.concatenate, zip(*parts))
    order = rng.permutation(len(states))[:n]
    return Scattered(states[order], np.where(parents < 0, -1, heaviest[parents])[order])


def _affordable(budget: tuple[float, int, int], work_per_climb: float) -> int:
    return int(np.clip(budget[0] / work_per_climb, budget[1], budget[2]))


def _climbs_wanted(
    found: PeakSet, done: int, last_news: int, climbing: float, screening: float
) -> int:
    """Decide how long to search, given the work per climb and that of screening its start.

    A peak that was reached only once or twice suggests others of its kind that were never
    reached. So does one that was found late, or whose basin is a needle's.
    """
    relevant, tops = found.relevant(), sum(peak.converged for peak in found.peaks)
    if len(relevant) < 2:
        work, fewest, most = _ONE_PEAK
        return _affordable((work * (2 if tops > 1 else 1), fewest, most), climbing)
    if any(peak.is_rare(3) for peak in relevant):
        last_news = done
    limit = _affordable(_STILL_FINDING, climbing + screening)
    if (
        found.target.native
        and not found.target.layout.n_discrete
        and any(peak.converged and peak.hits < 0.002 * done for peak in relevant)
    ):
        return limit
    return max(_affordable(_SEVERAL_PEAKS, climbing), min(2 * last_news, limit))


def _climb_all(workers: Workers, ground: Terrain, starts: Array) -> Climbs:
    pieces = np.array_split(starts, min(len(starts), LANES * (1 if workers.target.native else 8)))
    points, heights, ends, calls = zip(*workers.map(climb, [(ground, piece) for piece in pieces]))
    return Climbs(np.vstack(points), np.concatenate(heights), np.concatenate(ends), sum(calls))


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
    surveyor, spread = (
        Surveyor(target, feasible[values.argmax()], values.max()),
        starts.spread[first:],
    )
    axes = np.minimum(surveyor.rescale(np.diag(spread))[0], 1e6 * spread)
    found = PeakSet(workers)
    batch = np.vstack([given, feasible[:LANES][:budget]])
    parents = np.full(len(batch), -1)
    done = last_news = 0
    while True:
        known = sum(peak.converged for peak in found.relevant())
        climbs = _climb_all(workers, terrain(target, axes, found.peaks), batch)
        found.add(climbs, parents, axes, most_new=max(LANES, len(batch) // 8, len(given)))
        if not done:
            found.vouch_for(climbs.points[: len(given)])
        done += len(batch)
        if sum(peak.converged for peak in found.relevant()) > known:
            last_news = done
        report(f"{done:,} climbs, {len(found.relevant())} modes")
        if found.peaks:
            heaviest = max(found.peaks, key=lambda peak: (peak.converged, peak.log_mass))
            axes = heaviest.axes if heaviest.converged else axes
            if target.unnormalised and done == len(batch):
                refuse_flat_directions(target, heaviest)
        call_cost = target.cost * (1.5 if target.has_gradient else 1) + 15 * layout.size
        climbing = climbs.calls * call_cost / len(batch) + found.cost / done
        usual = _SEVERAL_PEAKS if len(found.relevant()) > 1 else _ONE_PEAK
        screening = _SCREENING_SHARE * (
            usual[0] / _affordable(usual, climbing) if target.native else 0.3 * climbing
        )
        wanted = budget or _climbs_wanted(found, done, last_news, climbing, screening)
        size = min(wanted - done, 3 * done, 2048, LANES + _LARGEST_BATCH_VALUES // layout.size)
        crowded = len(found.relevant()) > (_MOST_DISCRETE_PEAKS if first else _MOST_PEAKS)
        if size < (1 if budget else LANES) or (crowded and not budget):
            break
        batch, parents = _next_starts(workers, found, starts, rng, size, screening * size)
    level = max((peak.height for peak in found.peaks if peak.converged), default=-np.inf)
    cut_short = len(found.relevant()) > 1 and last_news > 0.6 * done
    highest = max((peak.height for peak in found.peaks), default=-np.inf)
    stall = found.highest_stall
    return Survey(
        found.peaks, feasible[0], stall > level + 1, stall > highest + 1, cut_short, nan_share
    )
