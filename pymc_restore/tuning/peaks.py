"""The distinct peaks that climbs have reached."""

import numpy as np

from pymc_restore._jit import Array
from pymc_restore.target.model import Target
from pymc_restore.target.prior import snap
from pymc_restore.tuning.climb import CONVERGED, DEAD, Climbs, Terrain, climb
from pymc_restore.tuning.laplace import Peak, Surveyor
from pymc_restore.workers import LANES, Workers

_RELEVANT = np.log(2e3)
_PYTHON_COST = 2e6  # of describing one peak, density calls aside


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
        100 + 2 * min(size, 200),
    )


def polish(target: Target, point: Array, height: float, axes: Array) -> tuple[Peak, int]:
    """Measure the shape and climb again, until the top. Return the peak and the calls made."""
    calls, converged = 0, True
    for _ in range(8):
        surveyor = Surveyor(target, point, height)
        if not axes.size:
            break
        axes = surveyor.principal_axes(axes)
        whitened = terrain(target, axes, [])._replace(axes=np.array(axes, order="C"), iterations=40)
        result = climb(target, whitened, point[None])
        calls += surveyor.calls + result.calls
        gain, point, height = result.heights[0] - height, result.points[0], result.heights[0]
        converged = result.ends[0] == CONVERGED and gain < 0.05
        if gain < 0.05 or (np.abs(point) > target.layout.limit).any():
            break
    surveyor = Surveyor(target, point, height)
    peak = surveyor.peak(axes, converged)
    return peak, calls + surveyor.calls


class PeakSet:
    """Sorts the ends of climbs into known peaks and new ones."""

    def __init__(self, workers: Workers) -> None:
        self.workers, self.target = workers, workers.target
        self.peaks: list[Peak] = []
        self.cost = 0.0
        self.highest_stall = -np.inf  # among climbs that found no level top

    def relevant(self) -> list[Peak]:
        """Return the peaks whose mass may matter."""
        best = max((peak.log_mass for peak in self.peaks), default=np.inf)
        return [peak for peak in self.peaks if peak.log_mass > best - _RELEVANT]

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
            if distances[k] < 1e100 and (level or not (converged and peak.converged)):
                shares = np.array([0.03, 0.2, 0.45, 0.7, 0.97])[:, None]
                between = snap(self.target.layout, point + shares * (peak.centre - point))
                self.cost += 5 * self.target.cost + 1e5
                if (self.target.evaluate(between) > min(height, peak.height) - 0.05).all():
                    return peak
        return None

    def _admit(self, new: Peak) -> None:
        if not (np.isfinite(new.log_mass) and (new.widths < 1e100).all()):
            return
        old = self._same_hill(new.centre, new.height, new.converged)
        if old is None:
            self.peaks.append(new)
            return
        old.hits += 1
        # A climb that slid down a funnel is higher than the peak, but holds far less mass.
        if new.height > old.height + 0.1 and (new.converged or new.log_mass > old.log_mass):
            new.hits = old.hits
            self.peaks[[peak is old for peak in self.peaks].index(True)] = new

    def add(self, climbs: Climbs, axes: Array, most_new: int) -> None:
        """Count the climbs that reached known peaks, and examine the highest of the others."""
        for k in climbs.ends[climbs.ends >= 0]:
            self.peaks[k].hits += 1
        loose = np.flatnonzero((climbs.ends < 0) & (climbs.ends != DEAD))
        queue = loose[np.argsort(-climbs.heights[loose], kind="stable")][: 8 * most_new].tolist()
        polished = stalled = 0
        while queue and polished < most_new:
            batch: list[tuple] = []
            while queue and len(batch) < min(LANES, polished + 1):
                i = queue.pop(0)
                point, height, converged = (
                    climbs.points[i],
                    climbs.heights[i],
                    climbs.ends[i] == CONVERGED,
                )
                peak = self._same_hill(point, height, converged)
                if peak and (height < peak.height + 0.5 or (peak.converged and not converged)):
                    peak.hits += 1
                elif converged or (
                    stalled < 4 and (np.abs(point) < self.target.layout.limit).all()
                ):
                    batch.append((point, height, axes))
                    stalled += not converged
                else:
                    self.highest_stall = max(self.highest_stall, height)
            for peak, calls in self.workers.map(polish, batch):
                self.cost += (
                    calls * self.target.cost + _PYTHON_COST + 10 * axes.size * len(axes) ** 0.5
                )
                self._admit(peak)
                if not peak.converged:
                    self.highest_stall = max(self.highest_stall, peak.height)
            polished += len(batch)
