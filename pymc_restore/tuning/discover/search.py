"""Find the modes: many climbs, from the prior and from around the peaks found so far."""

from dataclasses import dataclass
from itertools import compress

import numpy as np

from pymc_restore.adapt.budget import (
    ONE_PEAK,
    ONE_PLAIN_PEAK,
    SEVERAL_DEAR_PEAKS,
    SEVERAL_PEAKS,
    STILL_FINDING,
    SUMMITS,
    Allowance,
    Budget,
)
from pymc_restore.adapt.improper import refuse_flat_directions
from pymc_restore.adapt.laplace import Peak, Surveyor
from pymc_restore.adapt.optimiser import CONVERGED, DEAD, Climbs, Terrain, climb
from pymc_restore.backends.pymc.model import Target
from pymc_restore.backends.pymc.prior import Starts, snap
from pymc_restore.core.arrays import Array
from pymc_restore.core.workers import LANES, Workers
from pymc_restore.errors import RestoreError
from pymc_restore.flags import Flag
from pymc_restore.tuning.discover.needles import needle_starts
from pymc_restore.tuning.discover.peaks import RUNAWAY, SAME_HEIGHT, PeakSet, is_thrifty, terrain
from pymc_restore.tuning.discover.scatter import Landmarks, Scattered, scatter, screen
from pymc_restore.tuning.discover.symmetry import Symmetry, find_symmetries, images_of

_GROWTH = 4  # a batch of climbs, over all before it
_MOST_LANDMARKS = 100
_VALLEY = 2.0  # a drop in log density that parts two tops
_NEEDLE_SHARE = 0.002  # of the climbs
_LATE = 0.6  # a share of the search
_OVERTIME = 2  # times the usual limit, for a search that gained mass late or by luck
_HEAVY, _LUCKY = 0.1, 5  # a share of the mass, and a number of climbs
_NOTABLE_GAIN = 0.005  # in the log mass of all tops
_MOST_REDRAWS = 6  # in a row: an improper density has ever heavier tops
_RUGGED = 4  # tops of different heights
_MOST_PEAKS = 500
_MOST_DISCRETE_PEAKS = 100
_TELLING_SHARE = 0.2  # of those, before the number of unseen ones is estimated
_LARGEST_BATCH_VALUES = 500_000


@dataclass(frozen=True)
class Survey:
    """What the climbs found."""

    peaks: list[Peak]
    summits: Array  # level tops with too many dimensions to describe as peaks
    singular: bool = False  # a climb went on rising past every peak, as in a funnel
    cut_short: bool = False  # modes were still turning up when the search ended
    crowded: bool = False  # there are too many to list
    symmetries: tuple[Symmetry, ...] = ()


def feasible_starts(
    workers: Workers, budget: Budget, starts: Starts, given: Array, rng: np.random.Generator
) -> tuple[Array, Array, float]:
    """Return states of positive density, their log densities, and the share of NaNs met."""
    states = np.vstack([starts.initial, given, starts.draw(rng, 31)])
    most = budget.feasible_starts
    states = states[: budget.meter.left // 2]
    values = workers.evaluate(states)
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
    tasks = [(known, starts, found.copies, rng.integers(2**63), each, keep) for _ in range(LANES)]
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


def _log_mass(found: PeakSet) -> float:
    return np.logaddexp.reduce([-np.inf, *(p.log_mass for p in found.peaks if p.converged)])


def _owes_mass_to_luck(found: PeakSet) -> bool:
    """Whether a heavy top was reached so seldom that another like it may well have been missed."""
    least = _log_mass(found) + np.log(_HEAVY)
    return any(p.converged and p.log_mass > least and p.hits < _LUCKY for p in found.peaks)


def _is_crowded(found: PeakSet) -> bool:
    """Whether there are too many peaks, counting those not yet seen by Chao's estimate."""
    hits = np.array([peak.hits + peak.sightings for peak in found.relevant()])
    most = _MOST_DISCRETE_PEAKS if found.target.layout.n_discrete else _MOST_PEAKS
    unseen = (hits == 1).sum() ** 2 / (2 * (hits == 2).sum() + 2)
    return len(hits) >= _TELLING_SHARE * most and len(hits) + unseen > most


def _usual(found: PeakSet) -> Allowance:
    if len(found.relevant()) > 1:
        return SEVERAL_DEAR_PEAKS if is_thrifty(found.target) else SEVERAL_PEAKS
    tops = sum(peak.converged for peak in found.peaks)
    return ONE_PLAIN_PEAK if found.target.plain and tops <= 1 else ONE_PEAK


def _climbs_wanted(
    found: PeakSet, done: int, last_news: int, climbing: float, screening: float, symmetric: bool
) -> int:
    """Decide how long to search, given the work per climb and that of screening its start.

    A peak that was reached only once or twice suggests others of its kind that were never
    reached. So does one that was found late, or whose basin is a needle's.
    """
    relevant, tops = found.relevant(), sum(peak.converged for peak in found.peaks)
    if len(relevant) < 2:
        return _usual(found).buys(climbing / (2 if tops > 1 else 1))
    if any(peak.is_rare(3) for peak in relevant):
        last_news = done
    limit = STILL_FINDING.buys(climbing + screening)
    # Peaks of one height are copies, and a climb to any of them leads to all.
    heights, hits = np.array([(p.height, p.hits) for p in relevant if p.converged]).reshape(-1, 2).T
    with_copies = (np.abs(heights[:, None] - heights) < SAME_HEIGHT) @ hits if symmetric else hits
    needles = (with_copies < _NEEDLE_SHARE * done).any()
    if found.target.native and not found.target.layout.n_discrete and needles:
        return limit
    return max(_usual(found).buys(climbing), min(2 * last_news, limit))


def _climb_all(workers: Workers, ground: Terrain, starts: Array) -> Climbs:
    pieces = np.array_split(starts, min(len(starts), workers.lanes))
    points, heights, ends, calls = zip(*workers.map(climb, [(ground, piece) for piece in pieces]))
    return Climbs(np.vstack(points), np.concatenate(heights), np.concatenate(ends), sum(calls))


def _climb_to_peaks(found: PeakSet, ground: Terrain, starts: Array) -> Climbs:
    """Climb, and go on from the kept copy of each end that is on no known peak."""
    climbs = _climb_all(found.workers, ground, starts)
    rows = np.flatnonzero((climbs.ends < 0) & (np.abs(climbs.points) < RUNAWAY).all(axis=1))
    if not (found.copies and rows.size):
        return climbs
    brief = ground._replace(iterations=1, restarts=0)
    moved = _climb_all(found.workers, brief, found.copies.fold(climbs.points[rows]))
    true = moved.heights > climbs.heights[rows] - SAME_HEIGHT  # else the copy is none
    rows, ends = rows[true], moved.ends[true]
    climbs.points[rows] = moved.points[true]
    climbs.ends[rows] = np.where(ends >= 0, ends, climbs.ends[rows])
    return climbs


def _inexact(found: PeakSet, symmetries: list[Symmetry], peak: Peak) -> list[Symmetry]:
    """Drop the symmetries that lead to a peak's exact copies."""
    images = found.copies.fold(images_of(symmetries, found.target.layout, [peak.centre]))
    moved = (np.abs(images - peak.centre) > peak.widths).any(axis=1)
    return list(compress(symmetries, moved))


def _affordable(budget: Budget, ground: Terrain, starts: Array) -> tuple[Terrain, Array]:
    """Make climbs fewer, and then shorter, until they fit half of the calls that are left."""
    step = 3 + budget.reals * (not ground.analytic) + budget.layout.n_discrete
    steps = budget.meter.left / 2 / step
    if steps >= ground.iterations:
        return ground, starts[: int(min(steps // ground.iterations, len(starts)))]
    budget.cuts.add(Flag.CUT_CLIMBS)
    return ground._replace(iterations=max(int(steps), 1), restarts=1), starts[:1]


def _add_copies(found: PeakSet, symmetries: list[Symmetry], axes: Array, known: int) -> None:
    """Climb from the copies of each peak after the first `known`, and from theirs in turn."""
    while symmetries and known < len(found.peaks) and not _is_crowded(found):
        relevant, fresh = set(map(id, found.relevant())), found.peaks[known:]
        centres = [peak.centre for peak in fresh if id(peak) in relevant and peak.converged]
        known, images = len(found.peaks), images_of(symmetries, found.target.layout, centres)
        if len(images):
            climbs = _climb_to_peaks(found, terrain(found.target, axes, found.peaks), images)
            # A copy is no independent find, so it is credited to no peak.
            found.add(climbs, climbs.ends, axes, most_new=len(images))
            for peak in found.peaks[known:]:
                peak.sightings += 2


def _seek_needles(
    found: PeakSet,
    budget: Budget,
    starts: Starts,
    rng: np.random.Generator,
    sought: float,
    climbed: float,
) -> Peak | None:
    """On rugged ground, redraw parts of the heaviest top for as long as that leads to heavier ones.

    Return the last such top, or None if there is none clearly heavier than `sought`.
    """
    last = None
    for _ in range(_MOST_REDRAWS if budget.reals else 0):
        tops = [peak for peak in found.peaks if peak.converged]
        if len({round(peak.height, 1) for peak in tops}) < _RUGGED or _is_crowded(found):
            break
        if (heaviest := max(tops, key=lambda peak: peak.log_mass)).log_mass < sought + 1:
            break
        last, sought = heaviest, heaviest.log_mass
        budget.report("redrawing", 0.0, f"around a peak of log mass {sought:.1f}")
        calls = budget.needle_calls(climbed)
        batch = needle_starts(found.workers, last, starts, rng, calls, 2 * LANES)
        if len(batch):
            climbs = _climb_to_peaks(found, terrain(found.target, last.axes, found.peaks), batch)
            own = [peak is last for peak in found.peaks].index(True)
            found.add(climbs, np.full(len(batch), own), last.axes, most_new=LANES)
    return last


def _valley_between(target: Target, point: Array, tops: Array, spread: Array) -> bool:
    """Whether the density dips between a point and the nearest of some tops."""
    nearest = tops[(((tops - point) / spread) ** 2).sum(axis=1).argmin()]
    line = point + np.linspace(0, 1, 5)[:, None] * (nearest - point)
    heights = target.evaluate(snap(target.layout, line))
    return not heights[1:-1].min() > heights[[0, -1]].min() - _VALLEY


def summits(
    workers: Workers,
    budget: Budget,
    starts: Starts,
    rng: np.random.Generator,
    given: Array,
    wanted: int | None,
) -> Survey:
    """Climb in many dimensions, and keep the distinct level tops. Other climbs are just lost."""
    target, first = workers.target, workers.target.layout.n_discrete
    ground = terrain(target, starts.spread[None, first:], [])._replace(restarts=2)
    tops = np.empty((0, target.layout.size))
    batch, done, limit = (
        np.vstack([given, starts.draw(rng, min(wanted or LANES, LANES))]),
        0,
        wanted,
    )
    while len(batch):
        shortened, batch = _affordable(budget, ground, batch)
        climbs = _climb_all(workers, shortened, batch)
        level = (climbs.ends == CONVERGED) | (done + np.arange(len(batch)) < len(given))
        for point in climbs.points[level & (climbs.ends != DEAD)]:
            if not len(tops) or _valley_between(target, point, tops, starts.spread):
                tops = np.vstack([tops, point])
        work = budget.climbing_work(climbs.calls / len(batch), target.has_gradient)
        done, limit = done + len(batch), limit or SUMMITS.buys(work)
        budget.report("climbing", done / limit, f"{done:,} climbs, {len(tops)} tops")
        more = min(limit - done, budget.most_states()) * (len(tops) < SUMMITS.most)
        more *= Flag.CUT_CLIMBS not in budget.cuts
        batch = starts.draw(rng, max(more, 0))
    return Survey([], tops)


def search(
    found: PeakSet,
    budget: Budget,
    starts: Starts,
    rng: np.random.Generator,
    given: Array,
    feasible: Array,
    values: Array,
    typical: Array,
    limit: int | None,
) -> Survey:
    """Climb until no relevant peak is likely to be unseen, or `limit` times if that is given.

    The first climbs are from `given` and from `feasible`, whose log densities are `values`.
    `typical` is a state from where the mass seems to be. Peaks are added to `found` at once, so
    they are not lost if the calls run out.
    """
    workers = found.workers
    target, layout = workers.target, workers.target.layout
    first = layout.n_discrete
    surveyor, spread = (
        Surveyor(target, feasible[values.argmax()], values.max()),
        starts.spread[first:],
    )
    axes = np.minimum(surveyor.rescale(np.diag(spread))[0], 1e6 * spread)
    if budget.meter.left < budget.usual_calls:  # few climbs, so from the best of the starts
        feasible = feasible[np.argsort(-values, kind="stable")]
    batch = np.vstack([given, feasible[:LANES][:limit]])
    parents = np.full(len(batch), -1)
    done = last_news = last_gain = 0
    log_mass = -np.inf
    symmetries, tried, sought, climbed = list[Symmetry](), -np.inf, -np.inf, 0.0
    while True:
        known, before = sum(peak.converged for peak in found.relevant()), len(found.peaks)
        ground, batch = _affordable(budget, terrain(target, axes, found.peaks), batch)
        climbs = _climb_to_peaks(found, ground, batch)
        found.add(
            climbs, parents[: len(batch)], axes, most_new=max(LANES, len(batch) // 8, len(given))
        )
        if not done:
            found.vouch_for(climbs.points[: len(given)])
        done += len(batch)
        if sum(peak.converged for peak in found.relevant()) > known:
            last_news = done
        if found.peaks:
            heaviest = max(found.peaks, key=lambda peak: (peak.converged, peak.log_mass))
            axes = heaviest.axes if heaviest.converged else axes
            if target.unnormalised and done == len(batch):
                refuse_flat_directions(target, heaviest, typical, spread)
            if heaviest.converged and heaviest.log_mass > tried + 1 and not limit:
                top = heaviest.centre, heaviest.height, heaviest.widths
                symmetries = _inexact(found, find_symmetries(workers, budget, *top), heaviest)
                tried, before = heaviest.log_mass, 0
            _add_copies(found, symmetries, axes, before)
            climbed += budget.climbing_work(climbs.calls, target.has_gradient)
            if not limit and (peak := _seek_needles(found, budget, starts, rng, sought, climbed)):
                sought, axes = peak.log_mass, peak.axes
                _add_copies(found, symmetries, axes, before)
        if (mass := _log_mass(found)) > log_mass + _NOTABLE_GAIN:
            last_gain = done
        log_mass = mass
        climbing = budget.climbing_work(climbs.calls / len(batch), target.has_gradient)
        climbing += found.cost / done
        screening = budget.screening_work(_usual(found), climbing)
        wanted = limit or _climbs_wanted(
            found, done, last_news, climbing, screening, bool(symmetries)
        )
        if target.native and not limit and len(found.relevant()) > 1:  # or it could only warn
            most = _OVERTIME * STILL_FINDING.buys(climbing + screening)
            lucky = done if _owes_mass_to_luck(found) else 0
            wanted = max(wanted, min(int(max(last_gain, lucky) / _LATE) + LANES, most))
        budget.report("climbing", done / wanted, f"{done:,} climbs, {len(found.relevant())} modes")
        size = min(
            wanted - done, _GROWTH * done, 2048, LANES + _LARGEST_BATCH_VALUES // layout.size
        )
        crowded = not limit and _is_crowded(found)
        spent = size < (1 if limit else LANES) or Flag.CUT_CLIMBS in budget.cuts
        if spent or crowded or found.breaks_symmetry():  # then it starts again, without copies
            break
        batch, parents = _next_starts(workers, found, starts, rng, size, screening * size)
    cut_short = len(found.relevant()) > 1 and last_gain > _LATE * done
    highest = max((peak.height for peak in found.peaks), default=-np.inf)
    singular = found.highest_stall > highest + 1
    return Survey(found.peaks, given[:0], singular, cut_short, crowded, tuple(symmetries))
