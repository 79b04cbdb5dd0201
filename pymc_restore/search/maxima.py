"""The distinct local maxima that optimiser runs have reached."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_restore.budget import constants as c
from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import MOST_LOG
from pymc_restore.core.workers import PIECES, Workers
from pymc_restore.model.target import Target
from pymc_restore.search.barrier import lowest_between
from pymc_restore.search.blur import Blur
from pymc_restore.search.laplace import SLACK, LocalShape, Maximum, predicted_drops
from pymc_restore.search.optimiser import CONVERGED, DEAD, Problem, Runs, optimise

_ABYSS = 1e7  # this far below the best, rounding error alone can stop the optimiser
_LEVEL = 0.05  # a change in log density that counts as none
AT_RANDOM, AIMED = -1, -2


def problem_of(target: Target, blur: Blur, axes: Array, known: Sequence[Maximum] = ()) -> Problem:
    """Prepare optimiser runs along some axes, which end when they reach a known maximum."""
    size = axes.shape[1]
    if len(axes) > 1 and size**2 > 2500 + target.cost:
        axes = np.linalg.norm(axes, axis=0)[None]
    centres = np.array([x.centre for x in known]).reshape(-1, target.layout.size)
    # Where each step is many calls to Python, runs are short, and only the best go further.
    thrifty = not (target.native or target.has_gradient or target.layout.n_discrete)
    iterations = 10 + 2 * size if thrifty else 100 + 2 * min(size, 200)
    step = 2 if target.has_gradient else 2 + size
    return Problem(
        axes,
        blur,
        centres,
        np.array([x.widths for x in known]).reshape(centres.shape),
        np.array([x.objective for x in known], dtype=float),
        target.has_gradient,
        target.precision,
        1e-5 if target.native else 1e-3,  # a numerical solver's output is rough
        iterations,
        1 if thrifty else 4,
        # Twice what those take, so that a run which overflows or crawls cannot cost ten others.
        2 * iterations * (step + 3 * target.layout.n_discrete) * (1 + bool(blur.counts.size)),
        *((1.0 + size / 2, 2e-4) if thrifty else ()),
    )


def _ran_away(shape: LocalShape, limit: Array) -> bool:
    beyond = (np.abs(shape.centre) > limit).any()
    return bool(beyond or not np.isfinite(shape.height) or shape.is_singular())


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def describe(target: Target, blur: Blur, point: Array, axes: Array) -> Maximum | None:
    """Measure the shape and optimise along it, in turn. Gives None in a singularity."""

    def advanced(point: Array, iterations: int) -> tuple[Runs, LocalShape]:
        problem = problem_of(target, blur, axes)._replace(axes=axes, iterations=iterations)
        run = optimise(
            target, problem._replace(restarts=problem.restarts * bool(iterations)), point
        )
        return run, LocalShape(target, run.points[0], blur.applied(target, run.log_factors[0]))

    converged, (run, shape) = True, advanced(point[None], 0)
    for _ in range(6 if axes.size else 0):
        if _ran_away(shape, np.maximum(target.layout.limit, MOST_LOG)):
            return None
        axes, before = shape.principal_axes(axes), run.objectives[0]
        run, shape = advanced(run.points, 40 if len(axes) > 1 else 200)
        settled = run.objectives[0] < before + _LEVEL + 0.1 * blur.counts.sum() ** 0.5
        converged = settled and run.ends[0] == CONVERGED and shape.is_top(axes)
        if settled:
            break
    if not converged and _ran_away(shape, target.layout.limit):
        return None
    found = replace(shape.maximum(axes, converged), objective=run.objectives[0])
    bounded = (found.widths < np.maximum(target.layout.limit, 1e100)).all()
    scaled = found.axes / found.widths[found.dense]
    spans = (
        bounded
        and np.isfinite(found.log_mass)
        and (not scaled.size or np.linalg.cond(scaled) < 1e14)
    )
    return found if spans else None


@dataclass
class Maxima:
    """Sorts the ends of optimiser runs into known maxima and new ones.

    `typical` is the greatest log density that SMC met in the mass, and `log_z` about the log mass.
    """

    workers: Workers
    blur: Blur
    typical: float = np.inf
    log_z: float = -np.inf
    log_prior_volume: float = np.inf
    found: list[Maximum] = field(default_factory=list)
    described: int = 0
    _light: dict[float, Array] = field(default_factory=dict)  # not worth describing, by height

    @property
    def kinds(self) -> int:
        """How many true maxima have been seen, however light."""
        return sum(x.converged for x in self.found) + len(self._light)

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

    def _in_other_cells(self, one: Array, other: Array) -> bool:
        """Whether two states differ in an integer, so that a line may jump any barrier."""
        count = self.workers.target.layout.n_discrete
        return bool((np.rint(one[:count]) != np.rint(other[:count])).any())

    def _owner(self, point: Array, objective: float, converged: bool) -> Maximum | None:
        """Return the maximum that a point belongs to, if no barrier lies between them."""
        if not self.found:
            return None
        target = self.workers.target
        centres, widths = np.array([(x.centre, x.widths) for x in self.found]).swapaxes(0, 1)
        distances = (np.abs(centres - point) / (widths + 1e-200)).max(axis=1)
        for k in np.argsort(distances)[:2]:
            old, gap = self.found[k], abs(objective - self.found[k].objective)
            if distances[k] < 1.7 and gap < 1:
                return old
            # True maxima of different heights are distinct, even if the line misses the barrier.
            # Runs that stop on the kinks of one mode differ by less.
            level = _LEVEL if self._in_other_cells(point, old.centre) else 1
            if distances[k] < 1e100 and (gap < level or not (converged and old.converged)):
                lowest = lowest_between(target, point[None], old.centre[None])[0]
                height = target.evaluate(point[None])[0]
                if lowest > min(height, old.height) - _LEVEL:
                    return old
        return None

    def admit(self, new: Maximum) -> None:
        """Add a maximum, or give its hits to the one that it turns out to be."""
        # Above all the mass, yet with none of it: a funnel's neck, where rounding makes many peaks.
        empty = new.log_mass < self.log_z - c.NEGLIGIBLE - new.centre.size
        new.converged &= not (empty and new.height > self.typical)
        old = self._owner(new.centre, new.objective, new.converged)
        if old is None:
            self.found.append(new)
            return
        old.hits = new.hits = old.hits + new.hits
        # A run that slid down a funnel is higher than the maximum, but holds less mass.
        if new.objective > old.objective + _LEVEL and (
            new.converged or new.log_mass > old.log_mass
        ):
            self.found[[x is old for x in self.found].index(True)] = new

    def _least_objective(self) -> float:
        """Return the height below which a maximum is light, though it were as wide as the prior."""
        if not (relevant := self.relevant()):
            return -np.inf
        best = relevant[0]
        room = self.log_prior_volume - (best.log_mass - best.height)
        return best.objective - c.NEGLIGIBLE - best.doubt - max(room, 0)

    def _count_light(self, point: Array, objective: float) -> None:
        """Count a light maximum, unless it is one more place where runs stall on a gentle ridge."""
        if objective in self._light:
            return
        if self._light:
            others, target = np.array(list(self._light.values())), self.workers.target
            widths = self.heaviest()[0].widths + 1e-200
            ends = np.array([point, others[(np.abs(others - point) / widths).max(axis=1).argmin()]])
            if not self._in_other_cells(*ends) and (
                lowest_between(target, ends[:1], ends[1:])[0] > target.evaluate(ends).min() - _LEVEL
            ):
                return
        self._light[objective] = point

    def add(self, runs: Runs, origins: Array, axes: Array, most_new: int) -> None:
        """Count the runs that reached known maxima, and describe the highest of the others.

        A run's origin is `AT_RANDOM`, `AIMED`, or the maximum that it was redrawn from. A run back
        to that is no independent find, and one that was aimed is no lucky one.
        """
        worth = np.where(origins == AIMED, c.SEEN_ENOUGH, runs.ends != origins)
        for k, hits in zip(runs.ends[runs.ends >= 0], worth[runs.ends >= 0]):
            self.found[k].hits += int(hits)
        inside = (np.abs(runs.points) < self.workers.target.layout.reach).all(axis=1)
        alive, values = (runs.ends != DEAD) & inside, runs.objectives
        best = max([values[alive].max(initial=-np.inf), *(x.objective for x in self.found)])
        loose = np.flatnonzero(alive & (runs.ends < 0) & (values > best - abs(best) - _ABYSS))
        loose = loose[np.argsort(-values[loose], kind="stable")]
        light = (runs.ends[loose] == CONVERGED) & (values[loose] < self._least_objective())
        for i in loose[light]:
            self._count_light(runs.points[i], round(values[i], 1))
        loose = loose[~light]
        converged = runs.ends[loose] == CONVERGED
        self._describe_new(runs, loose[converged], worth.clip(1), axes, most_new)
        # These ended at a wall or a kink, or were cut short, or were sliding down a funnel.
        self._describe_new(runs, loose[~converged], worth.clip(1), axes, max(most_new // 4, 1))

    def _by_promise(self, runs: Runs, rows: list[int]) -> list[int]:
        """Order unfinished runs by how high they are for their distance from the known maxima.

        The highest are mostly on their way to a known one.
        """
        if (
            not (known := self.heaviest()[: c.MOST_LANDMARKS])
            or (runs.ends[rows] == CONVERGED).any()
        ):
            return rows
        drops = max(x.objective for x in known) - runs.objectives[rows]
        expected = predicted_drops(known, runs.points[rows], self.workers.target.layout.n_discrete)
        promise = np.where(drops < 0, drops, (drops + SLACK) ** 2 / (expected + SLACK))
        return [rows[i] for i in np.argsort(promise, kind="stable")]

    def _describe_new(self, runs: Runs, rows: Array, worth: Array, axes: Array, most: int) -> None:
        queue, last = rows.tolist(), self.described + most
        while queue and self.described < last:
            queue, batch = self._by_promise(runs, queue), list[int]()
            while queue and len(batch) < min(PIECES, len(self.found) // 2 + 1):
                i = queue.pop(0)
                owner = self._owner(runs.points[i], runs.objectives[i], runs.ends[i] == CONVERGED)
                if owner and runs.objectives[i] < owner.objective + 0.5:
                    owner.hits += int(worth[i])
                else:
                    batch.append(i)
            self.describe_all(runs.points[batch], worth[batch], axes)

    def describe_all(self, points: Array, hits: Sequence[int] | Array, axes: Array) -> None:
        """Admit the maximum that is near each point, with so many hits."""
        tasks = [(self.blur, point, axes) for point in points]
        for new, count in zip(self.workers.map(describe, tasks), hits):
            if new:
                self.admit(replace(new, hits=int(count)))
        self.described += len(tasks)
