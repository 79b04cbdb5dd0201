"""The distinct local maxima that optimiser runs have reached."""

from dataclasses import dataclass, field

import numpy as np

from pymc_restore.adapt import constants as c
from pymc_restore.adapt.barrier import lowest_between
from pymc_restore.adapt.laplace import Maximum, Surveyor
from pymc_restore.adapt.optimiser import CONVERGED, DEAD, Runs, Terrain, optimise
from pymc_restore.backends.pymc.model import Target
from pymc_restore.core.arrays import Array
from pymc_restore.core.workers import LANES, Workers

_ABYSS = 1e7  # this far below the best, rounding error alone can stop the optimiser
_LEVEL = 0.05  # a change in log density that counts as none


def terrain(target: Target, axes: Array, known: list[Maximum]) -> Terrain:
    """Prepare optimiser runs along some axes, which end when they reach a known maximum."""
    size = axes.shape[1]
    if len(axes) > 1 and size**2 > 2500 + target.cost:
        axes = np.linalg.norm(axes, axis=0)[None]
    centres = np.array([x.centre for x in known]).reshape(-1, target.layout.size)
    # Where each step is many calls to Python, runs are short, and only the best go further.
    thrifty = not (target.native or target.has_gradient or target.layout.n_discrete)
    return Terrain(
        np.array(axes, order="C"),
        centres,
        np.array([x.widths for x in known]).reshape(centres.shape),
        np.array([x.height for x in known], dtype=float),
        target.has_gradient,
        target.precision,
        1e-5 if target.native else 1e-3,  # a numerical solver's output is rough
        10 + 2 * size if thrifty else 100 + 2 * min(size, 200),
        *((1, 1.0 + size / 2, 2e-4) if thrifty else (4,)),
    )


def _ran_away(surveyor: Surveyor) -> bool:
    overflowed = (np.abs(surveyor.centre) > surveyor.target.layout.limit).any()
    return bool(overflowed or surveyor.is_singular())


def describe(target: Target, point: Array, height: float, axes: Array) -> Maximum | None:
    """Measure the shape and optimise along it, in turn. Gives None in a singularity."""
    converged, surveyor = True, Surveyor(target, point, height)
    for _ in range(6 if axes.size else 0):
        if _ran_away(surveyor):
            return None
        axes = surveyor.principal_axes(axes)
        whitened = terrain(target, axes, [])._replace(axes=np.array(axes, order="C"), iterations=40)
        run = optimise(target, whitened, surveyor.centre[None])
        gain = run.heights[0] - surveyor.height
        surveyor = Surveyor(target, run.points[0], run.heights[0])
        converged = gain < _LEVEL and run.ends[0] == CONVERGED and surveyor.is_top(axes)
        if gain < _LEVEL:
            break
    if not converged and _ran_away(surveyor):
        return None
    found = surveyor.maximum(axes, converged)
    bounded = (found.widths < np.maximum(target.layout.limit, 1e100)).all()
    return found if np.isfinite(found.log_mass) and bounded else None


@dataclass
class Maxima:
    """Sorts the ends of optimiser runs into known maxima and new ones.

    `typical` is the greatest log density that SMC met in the mass, and `log_z` is its log evidence.
    """

    workers: Workers
    typical: float = np.inf
    log_z: float = -np.inf
    found: list[Maximum] = field(default_factory=list)
    described: int = 0

    def heaviest(self, within: float = np.inf) -> list[Maximum]:
        """Return the maxima `within` some log mass of the heaviest true one, by falling mass."""
        ranked = sorted(self.found, key=lambda x: (not x.converged, -x.log_mass))
        return [x for x in ranked if x.log_mass >= ranked[0].log_mass - within]

    def relevant(self) -> list[Maximum]:
        """Return the true maxima whose mass may matter."""
        return [x for x in self.heaviest(c.RELEVANT) if x.converged]

    @property
    def crowded(self) -> bool:
        """Whether they are too many to list, counting those not yet seen by Chao's estimate."""
        hits = np.array([x.hits for x in self.relevant()])
        unseen = (hits <= 1).sum() ** 2 / (2 * (hits == 2).sum() + 2)
        return len(hits) >= c.CROWD and len(hits) + unseen > c.MOST_MAXIMA

    def _owner(self, point: Array, height: float, converged: bool) -> Maximum | None:
        """Return the maximum that a point belongs to, if no barrier lies between them."""
        if not self.found:
            return None
        centres, widths = np.array([(x.centre, x.widths) for x in self.found]).swapaxes(0, 1)
        distances = (np.abs(centres - point) / (widths + 1e-200)).max(axis=1)
        for k in np.argsort(distances)[:2]:
            old, gap = self.found[k], abs(height - self.found[k].height)
            if distances[k] < 1.7 and gap < 1:
                return old
            # True maxima of different heights are distinct, even if the line misses the barrier.
            if distances[k] < 1e100 and (gap < _LEVEL or not (converged and old.converged)):
                lowest = lowest_between(self.workers.target, point[None], old.centre[None])[0]
                if lowest > min(height, old.height) - _LEVEL:
                    return old
        return None

    def admit(self, new: Maximum) -> None:
        """Add a maximum, or give its hits to the one that it turns out to be."""
        # Above all the mass, yet with none of it: a funnel's neck, where rounding makes many peaks.
        empty = new.log_mass < self.log_z - c.NEGLIGIBLE - new.centre.size
        new.converged &= not (empty and new.height > self.typical)
        old = self._owner(new.centre, new.height, new.converged)
        if old is None:
            self.found.append(new)
            return
        old.hits = new.hits = old.hits + new.hits
        # A run that slid down a funnel is higher than the maximum, but holds less mass.
        if new.height > old.height + _LEVEL and (new.converged or new.log_mass > old.log_mass):
            self.found[[x is old for x in self.found].index(True)] = new

    def add(self, runs: Runs, parents: Array, axes: Array, most_new: int) -> None:
        """Count the runs that reached known maxima, and describe the highest of the others.

        A run back to the maximum that it was redrawn from is no independent find.
        """
        for k in runs.ends[(runs.ends >= 0) & (runs.ends != parents)]:
            self.found[k].hits += 1
        alive = (runs.ends != DEAD) & (np.abs(runs.points) < self.workers.target.layout.reach).all(
            axis=1
        )
        best = max([runs.heights[alive].max(initial=-np.inf), *(x.height for x in self.found)])
        loose = np.flatnonzero(alive & (runs.ends < 0) & (runs.heights > best - abs(best) - _ABYSS))
        loose = loose[np.argsort(-runs.heights[loose], kind="stable")]
        converged = runs.ends[loose] == CONVERGED
        self._describe_new(runs, loose[converged], axes, most_new)
        # These ended at a wall or a kink, or were cut short, or were sliding down a funnel.
        self._describe_new(runs, loose[~converged], axes, max(most_new // 4, 1))

    def _describe_new(self, runs: Runs, rows: Array, axes: Array, most: int) -> None:
        queue, last = rows[: 8 * most].tolist(), self.described + most
        while queue and self.described < last:
            batch: list[tuple] = []
            while queue and len(batch) < min(LANES, len(self.found) // 2 + 1):
                i = queue.pop(0)
                point, height = runs.points[i], runs.heights[i]
                owner = self._owner(point, height, runs.ends[i] == CONVERGED)
                if owner and height < owner.height + 0.5:
                    owner.hits += 1
                else:
                    batch.append((point, height, axes))
            for new in filter(None, self.workers.map(describe, batch)):
                self.admit(new)
            self.described += len(batch)
