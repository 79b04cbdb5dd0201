"""The distinct peaks that climbs have reached."""

from typing import NamedTuple

import numpy as np

from pymc_restore.adapt.budget import Budget
from pymc_restore.adapt.laplace import Peak, Surveyor
from pymc_restore.adapt.optimiser import CONVERGED, DEAD, Climbs, Terrain, climb
from pymc_restore.backends.pymc.model import Target
from pymc_restore.backends.pymc.prior import snap
from pymc_restore.core.arrays import Array
from pymc_restore.core.workers import LANES, Workers
from pymc_restore.symmetry.group import UNFOLDED, Fold
from pymc_restore.tuning.discover.exact import keeps_density

_RELEVANT = np.log(2e3)
_PYTHON_COST = 2e6  # of describing one peak, density calls aside
_PATIENCE = 1e8  # the work to spend on stalled climbs that lead to no new top
_LEAST_GAIN = 2e-4
RUNAWAY = 1e30
_ABYSS = 1e7
SAME_HEIGHT = 0.01


def is_thrifty(target: Target) -> bool:
    """Whether climbs are kept short, since each step is many calls to Python."""
    return not (target.native or target.has_gradient or target.layout.n_discrete)


def terrain(target: Target, axes: Array, peaks: list[Peak]) -> Terrain:
    """Prepare climbs along some axes that end when they reach one of the peaks."""
    size = axes.shape[1]
    if len(axes) > 1 and size**2 > 2500 + target.cost:
        axes = np.linalg.norm(axes, axis=0)[None]
    centres = np.array([peak.centre for peak in peaks]).reshape(-1, target.layout.size)
    return Terrain(
        np.array(axes, order="C"),
        centres,
        np.array([peak.widths for peak in peaks]).reshape(centres.shape),
        np.array([peak.height for peak in peaks], dtype=float),
        target.has_gradient,
        target.precision,
        1e-5 if target.native else 1e-3,  # a numerical solver's output is rough
        Budget.of(target).climb_steps(target.has_gradient),
        *((1, 1.0 + size / 2, _LEAST_GAIN) if is_thrifty(target) else ()),
    )


class Polished(NamedTuple):
    """The peak, or None if the climb ended in a singularity; its height; the calls made."""

    peak: Peak | None
    height: float
    calls: int


def polish(target: Target, point: Array, height: float, axes: Array) -> Polished:
    """Measure the shape and climb again, until the top."""
    calls, converged, surveyor = 0, True, Surveyor(target, point, height)
    for _ in range(8 if axes.size else 0):
        if surveyor.is_singular():
            return Polished(None, surveyor.height, calls)
        axes = surveyor.principal_axes(axes)
        whitened = terrain(target, axes, [])._replace(axes=np.array(axes, order="C"), iterations=40)
        result = climb(target, whitened, surveyor.centre[None])
        calls += surveyor.calls + result.calls
        gain = result.heights[0] - surveyor.height
        surveyor = Surveyor(target, result.points[0], result.heights[0])
        converged = gain < 0.05 and result.ends[0] == CONVERGED and surveyor.is_top(axes)
        if gain < 0.05:
            break
    if not converged and _ran_away(surveyor):
        return Polished(None, surveyor.height, calls)
    return Polished(surveyor.peak(axes, converged), surveyor.height, calls + surveyor.calls)


def _polish_kept_copy(
    target: Target, copies: Fold, point: Array, height: float, axes: Array
) -> Polished:
    """Polish, and again from the kept copy if that ends at another, which would count twice."""
    first = polish(target, point, height, axes)
    if not (copies and first.peak and first.peak.converged):
        return first
    kept = copies.fold(first.peak.centre[None])
    moved = (np.abs(kept[0] - first.peak.centre) > first.peak.widths).any()
    if not (moved and abs(target.evaluate(kept)[0] - first.height) < SAME_HEIGHT):
        return first
    second = polish(target, kept[0], first.height, axes)
    return second._replace(calls=first.calls + second.calls)


def _ran_away(surveyor: Surveyor) -> bool:
    overflowed = (np.abs(surveyor.centre) > surveyor.target.layout.limit).any()
    return bool(overflowed or surveyor.is_singular())


class PeakSet:
    """Sorts the ends of climbs into known peaks and new ones. Exact `copies` count as one."""

    def __init__(self, workers: Workers, copies: Fold = UNFOLDED) -> None:
        self.workers, self.target, self.copies = workers, workers.target, copies
        self.peaks: list[Peak] = []
        self.cost = 0.0
        self._patience = _PATIENCE
        self.highest_stall = -np.inf  # among climbs that found no level top

    def relevant(self) -> list[Peak]:
        """Return the peaks whose mass may matter."""
        best = max((peak.log_mass for peak in self.peaks), default=np.inf)
        return [peak for peak in self.peaks if peak.log_mass >= best - _RELEVANT]

    def breaks_symmetry(self, *others: Array) -> bool:
        """Whether a top or another state has no true copies, so that folding would lose it."""
        states = np.array([*(peak.centre for peak in self.relevant() if peak.converged), *others])
        if not (self.copies and len(states)):
            return False
        logp, images = self.target.evaluate(states), (self.copies.fold, self.copies.unfold)
        return not all(keeps_density(self.target, logp, image(states)) for image in images)

    def _distances(self, point: Array) -> Array:
        centres = np.array([peak.centre for peak in self.peaks])
        widths = np.array([peak.widths for peak in self.peaks])
        with np.errstate(over="ignore"):
            return (np.abs(centres - point) / (widths + 1e-200)).max(axis=1)

    def _same_hill(self, point: Array, height: float, converged: bool) -> Peak | None:
        """Return the peak that a point belongs to, if no valley lies between them."""
        if not self.peaks:
            return None
        distances = self._distances(point)
        for k in np.argsort(distances)[:2]:
            peak = self.peaks[k]
            if distances[k] < 1.7 and abs(height - peak.height) < 1:
                return peak
            level = abs(height - peak.height) < 0.05
            # Two true tops of different heights are distinct even if the probes miss the valley.
            if distances[k] < 1e100 and (level or not converged):
                shares = np.array([0.03, 0.2, 0.45, 0.7, 0.97])[:, None]
                between = snap(self.target.layout, point + shares * (peak.centre - point))
                self.cost += 5 * self.target.cost + 1e5
                if (self.target.evaluate(between) > min(height, peak.height) - 0.05).all():
                    return peak
        return None

    def admit(self, new: Peak) -> None:
        """Add a peak, or give its finds to the one that it turns out to be."""
        if not (np.isfinite(new.log_mass) and (new.widths < 1e100).all()):
            return
        old = self._same_hill(new.centre, new.height, new.converged)
        if old is None:
            self.peaks.append(new)
            return
        old.hits, old.sightings = old.hits + new.hits, old.sightings + new.sightings
        # A climb that slid down a funnel is higher than the peak, but holds less mass.
        higher = new.height > old.height + 0.1
        if higher and (new.converged or (not old.converged and new.log_mass > old.log_mass)):
            new.hits = old.hits
            self.peaks[[peak is old for peak in self.peaks].index(True)] = new

    def _needs_polish(self, point: Array, height: float, converged: bool) -> bool:
        """Credit a climb to a known peak, or say whether it may have found a new one."""
        if not converged:
            self.highest_stall = max(self.highest_stall, height)
            if _ran_away(Surveyor(self.target, point, height)):
                return False
        peak = self._same_hill(point, height, converged)
        if peak and (height < peak.height + 0.5 or (peak.converged and not converged)):
            peak.hits += 1
            return False
        return converged or self._patience > 0

    def vouch_for(self, points: Array) -> None:
        """Keep peaks that the user pointed to from counting as signs of unseen ones."""
        for point in points if self.peaks else ():
            self.peaks[self._distances(point).argmin()].hits += 2

    def add(self, climbs: Climbs, parents: Array, axes: Array, most_new: int) -> None:
        """Count the climbs that reached known peaks, and examine the highest of the others.

        A climb back to the peak that it was scattered from is no fresh discovery.
        """
        for k in climbs.ends[(climbs.ends >= 0) & (climbs.ends != parents)]:
            self.peaks[k].hits += 1
        lost = (climbs.ends == DEAD) | (np.abs(climbs.points) > RUNAWAY).any(axis=1)
        loose = np.flatnonzero((climbs.ends < 0) & ~lost)
        # Far below the top, rounding error alone can stop a climb.
        top = max(
            [climbs.heights[~lost].max(initial=-np.inf), *(peak.height for peak in self.peaks)]
        )
        abyss = top - abs(top) - _ABYSS
        converged = (climbs.ends == CONVERGED) & (climbs.heights > abyss)
        # The two kinds take turns, since a funnel's many stalled climbs are the highest of all.
        ranks = np.zeros(len(converged))
        for kind in (loose[converged[loose]], loose[~converged[loose]]):
            ranks[kind[np.argsort(-climbs.heights[kind], kind="stable")]] = np.arange(kind.size)
        queue = loose[np.lexsort((~converged[loose], ranks[loose]))][: 8 * most_new].tolist()
        polished = 0
        while queue and polished < most_new:
            batch: list[tuple] = []
            while queue and len(batch) < min(LANES, polished + 1):
                i = queue.pop(0)
                if self._needs_polish(climbs.points[i], climbs.heights[i], converged[i]):
                    batch.append((self.copies, climbs.points[i], climbs.heights[i], axes))
            for peak, height, calls in self.workers.map(_polish_kept_copy, batch):
                cost = calls * self.target.cost + _PYTHON_COST + 30 * axes.size * len(axes) ** 0.5
                self.cost, known = self.cost + cost, len(self.peaks)
                if peak is not None and height > abyss:
                    self.admit(peak)
                if not (peak and peak.converged):
                    self.highest_stall = max(self.highest_stall, height)
                new = len(self.peaks) > known
                if not (new and peak and peak.converged):
                    # A peak at a wall or a kink has no level top, but may be one mode of many.
                    promising = new and any(other is peak for other in self.relevant())
                    self._patience -= np.clip(cost, _PATIENCE / 12, _PATIENCE / 2) / (
                        20 if promising else 1
                    )
            polished += len(batch)
