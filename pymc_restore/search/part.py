"""Search one part of a model: from its starts, by each variable's turn, and then at random.

Random starts come in batches that double, until no maximum is likely to be unseen.
"""

import logging
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_restore.budget import constants as c
from pymc_restore.budget.budget import Budget
from pymc_restore.core.arrays import Array
from pymc_restore.core.meter import OutOfCalls
from pymc_restore.core.workers import PIECES
from pymc_restore.model.target import Target
from pymc_restore.mu.triangular.component import MOST_DENSE
from pymc_restore.progress import SEARCHING
from pymc_restore.search.laplace import Maximum
from pymc_restore.search.maxima import AIMED, AT_RANDOM, Maxima, problem_of
from pymc_restore.search.optimiser import CONVERGED, Problem, Runs, optimise
from pymc_restore.search.redraw import redraw, surprises
from pymc_restore.search.turns import Move, Turns
from pymc_restore.symmetry.group import Symmetry

_log = logging.getLogger("pymc_restore")
_COPY_GAP = 5.0  # in log density; a copy that is lower by more is none
_HELD_ITERATIONS, _GUIDED_ITERATIONS = 40, 25  # of a run that only leads to a start


def _lead(target: Target, problem: Problem, move: Move) -> Array:
    """Return where a move's first runs end."""
    if move.held is None and move.guide is None:
        return move.states
    free = 1.0 if move.held is None else ~move.held[target.layout.n_discrete :]
    axes = np.linalg.norm(problem.axes, axis=0)[None] * free
    iterations = min(problem.iterations, _GUIDED_ITERATIONS if move.guide else _HELD_ITERATIONS)
    problem = problem._replace(axes=axes, restarts=1, iterations=iterations)
    return optimise(target, problem, move.states, move.guide).points


@dataclass
class PartSearch:
    """Adds to `maxima`, so that nothing is lost if the calls run out.

    Copies under the `symmetry` count as one. It has a `share` of the usual work.
    """

    maxima: Maxima
    budget: Budget
    turns: Turns
    symmetry: Symmetry
    axes: Array
    share: float
    runs: int = 0
    calls: int = 0

    def __post_init__(self) -> None:
        self.workers, self.target = self.maxima.workers, self.maxima.workers.target
        self._first_call, self._turned = self.target.meter.spent, list[Maximum]()
        size, reals = self.target.layout.size, min(self.budget.reals, MOST_DENSE)
        self._description = (
            2e6 + reals**2 * (300 + 30 * reals) + 80 * min(size, 300) * self.target.cost
        )

    @property
    def _run_calls(self) -> float:
        return max(self.calls, 1) / max(self.runs, 1)

    @property
    def _run_work(self) -> float:
        return self._run_calls * (self.budget.work(self.budget.kind) + 100) + c.RUN_OVERHEAD

    def _problem(self) -> Problem:
        return problem_of(self.target, self.maxima.blur, self.axes, self.maxima.found)

    def _optimised(self, problem: Problem, starts: Array) -> Runs:
        pieces = np.array_split(starts, min(len(starts), self.workers.pieces))
        found = self.workers.map(optimise, [(problem, x) for x in pieces])
        return Runs(*map(np.concatenate, zip(*found)))

    def _to_one_copy(self, problem: Problem, runs: Runs) -> Runs:
        """Go on from the favoured copy of each end that is on no known maximum."""
        inside = (np.abs(runs.points) < self.target.layout.reach).all(axis=1)
        rows = np.flatnonzero((runs.ends < 0) & inside)
        if self.symmetry and rows.size:
            copies = self.symmetry.canonical(runs.points[rows])
            before, after = map(self.workers.evaluate, (runs.points[rows], copies))
            if (true := after > before - _COPY_GAP).any():
                again = self._optimised(problem._replace(restarts=1), copies[true])
                for old, new in zip(runs, again):
                    old[rows[true]] = new
        return runs

    def _affordable(self, problem: Problem, n: int) -> tuple[Problem, int]:
        """Return how many runs fit half of the calls that are left, shortened if not one does."""
        layout, budget = self.target.layout, self.budget
        step = 3 + budget.reals * (not problem.analytic) + layout.n_discrete
        steps = budget.calls_left / 2 / step
        if steps >= problem.iterations:
            return problem, int(min(steps // problem.iterations, n))
        return problem._replace(iterations=max(int(steps), 1), restarts=1), 0

    def run(self, moves: Iterable[Move], origins: int | Array, describe_all: bool = False) -> None:
        """Optimise from the ends of some moves. `origins` are as `Maxima.add` takes them."""
        if not (moves := [move for move in moves if len(move.states)]):
            return
        before, problem = self.target.meter.spent, self._problem()
        starts = np.vstack(self.workers.map(_lead, [(problem, move) for move in moves]))
        origins = np.broadcast_to(origins, len(starts))
        while len(starts):
            problem, n = self._affordable(self._problem(), len(starts))
            runs = self._to_one_copy(problem, self._optimised(problem, starts[: max(n, 1)]))
            self.calls, self.runs = self.calls + self.target.meter.spent - before, self.runs + n
            most = c.Allowance((n * self._run_work + c.SEARCH_WORK) / 2, 2, max(8, n // 4))
            most_new = 4 * n if describe_all else most.buys(self._description)
            self.maxima.add(runs, origins[: max(n, 1)], self.axes, max(most_new, 1))
            first = self.target.layout.n_discrete
            self.axes = next((x.steps(first) for x in self.maxima.relevant()), self.axes)
            starts, origins, before = starts[n:], origins[n:], self.target.meter.spent
            if not n or self.budget.is_late(0.3):
                raise OutOfCalls

    def _index(self, known: Maximum) -> int:
        return [x is known for x in self.maxima.found].index(True)

    def _places(self, known: Maximum) -> Array:
        """Return how many of a maximum's widths each coordinate's prior has."""
        return self.turns.starts.spread / np.where(known.widths > 0, known.widths, np.inf)

    def _effort(self) -> float:
        """Return the multiple of the usual work that the maxima so far call for."""
        kinds = self.maxima.kinds
        # Only a maximum that is far narrower than the prior has many places to hide.
        places = max((self._places(x).max() for x in self.maxima.relevant()), default=0)
        return float(np.clip(places / c.PLACES_SEARCHED, min(kinds, 2) or 1, max(kinds, 1)))

    def _scan_points(self, known: Maximum, name: str, share: float) -> int:
        """Say how finely to scan a variable. Among many maxima, that follows their widths."""
        price, columns = self.budget.work() / share, self.target.layout.places[name]
        points = c.FINE_SCAN_POINTS if self.turns.is_unexplained(known, name) else c.SCAN_POINTS
        resolving = c.SCAN_RESOLUTION * self._places(known)[columns].max() * min(columns.size, 2)
        most = c.SCAN_POINTS._replace(most=c.FINE_SCAN_POINTS.most).buys(price / self._effort())
        return int(max(points.buys(price), min(resolving, most) * (self._effort() > 1)))

    def _take_turns(self, known: Maximum) -> None:
        """Give each variable its turn from a maximum. Later maxima get less of the work."""
        turns, names = self.turns, self.turns.names
        self._turned.append(known)
        share = self.share / len(self._turned) / len(names)
        n = c.TURN_RUNS.buys(self._run_work / share)
        self.run((x for name in names for x in turns.redraws(known, name, n)), self._index(known))
        aimed, spare = list[Move](), n > c.TURN_RUNS.fewest
        for name in names:
            aimed += turns.scans(known, name, self._scan_points(known, name, share), n, spare)
        if not self.target.whitening:  # guides speak of the model's own coordinates
            first = len(self._turned) == 1
            aimed += list(turns.weakenings(known))[0 if first else -1 :]
            aimed += turns.alternatives(known, c.ALTERNATIVES) if first else ()
        self.run(aimed, AIMED)

    def _unturned(self) -> Maximum | None:
        """Return a maximum that is due for turns: the heaviest, and others while work is left."""
        ranked = self.maxima.heaviest(c.RELEVANT)
        spare = len(self._turned) < c.TURNED_MAXIMA.buys(
            self.runs * self._run_work / self.share + 1
        )
        for x in ranked[: None if spare else int(len(self._turned) < c.TURNED_MAXIMA.most)]:
            # A maximum is described anew when a run ends a little higher.
            if all(
                np.abs(x.standardised(y.centre[None])).max() > 3
                or abs(x.objective - y.objective) > 3
                for y in self._turned
            ):
                return x
        return None

    def _at_random(self, n: int) -> None:
        """Run from the prior, and from known maxima with a variable or a block redrawn."""
        maxima, turns, rng = self.maxima, self.turns, self.turns.rng
        known, fifth = maxima.heaviest()[: c.MOST_LANDMARKS], n // 5
        if not (known and fifth):
            return self.run([Move(turns.starts.draw(rng, n))], AT_RANDOM)
        # Screening gets as much work as the runs do, or less where every call counts.
        screen = self.budget.work() + len(known) * (30 + 6 * self.target.layout.size)
        calls = n * self._run_work / screen * (1 if self.target.native else 0.15)
        choices = rng.integers(max(min(len(maxima.relevant()), len(known)), 1), size=(2, fifth))
        choices[:, ::2] = 0
        tasks = [
            (known, some, turns.starts, self.symmetry, rng.integers(2**63), tries)
            for row, tries in zip(choices, (1, max(int(calls / fifth), 1)))
            for some in np.array_split(row, min(fifth, PIECES))
        ]
        moves = [Move(x) for x in self.workers.map(redraw, tasks)]
        origins = [self._index(known[k]) for k in choices.ravel()]
        for _ in range(min(fifth // 2, PIECES)):
            parent = known[rng.integers(min(len(known), len(maxima.relevant()) + 1))]
            moves += turns.redraws(parent, turns.names[rng.integers(len(turns.names))], 2)
            origins += [self._index(parent)] * 2
        moves.append(Move(turns.starts.draw(rng, rest := n - len(origins))))
        return self.run(moves, np.array(origins + [AT_RANDOM] * rest))

    def _screen_the_prior(self) -> None:
        """Run from the most surprising of many draws. One call can show a basin."""
        if known := self.maxima.heaviest()[: c.MOST_LANDMARKS]:
            price = self.budget.work() + len(known) * 6 * self.target.layout.size
            n = min(c.PRIOR_SCREEN.buys(price / self.share), self.budget.most_states())
            states = self.turns.starts.draw(self.turns.rng, min(n, self.budget.calls_left // 4))
            ranks = surprises(self.target, known, self.symmetry, states)
            self.run([Move(states[np.argsort(ranks)[: PIECES // 4]])], AIMED)

    def _runs_wanted(self) -> float:
        """Say how long to search.

        Each maximum suggests more. So does one that was seldom reached, as Good and Turing argue.
        """
        maxima, budget, relevant = self.maxima, self.budget, self.maxima.relevant()
        calls = max(self.target.meter.spent - self._first_call, 1) / self.runs
        work = self._run_work + (calls - self._run_calls) * budget.work()
        work += maxima.described * self._description / 2 / self.runs
        places = max((self._places(x).max() for x in relevant), default=0)
        masses = special.softmax([x.log_mass for x in relevant] or [0])
        seldom = max(c.SEEN_ENOUGH, c.SELDOM * self.runs)
        rare = sum(mass for x, mass in zip(relevant, masses) if x.hits < seldom) > c.UNSEEN_MASS / 2
        patience = max(places / c.PLACES_SEARCHED, 4) if rare else 1
        usual = max(self.share * self._effort() * c.SEARCH_WORK / work, c.FEWEST_RUNS.buys(work))
        most = self.share * c.MOST_SEARCH.buys(work / calls) / calls
        most = max(most, usual / self._effort()) if self.target.native else 4 * c.FEWEST_RUNS.most
        return min(usual * patience, most)

    def complete(self, more_runs: int) -> None:
        """Take turns and random starts until more are unlikely to pay, and then `more_runs`."""
        drawn = 0
        self._screen_the_prior()
        while True:
            while not self.maxima.crowded and (known := self._unturned()):
                self._take_turns(known)
            lacking = 0 if self.maxima.crowded else self._runs_wanted() - self.runs
            if drawn and lacking < PIECES:
                lacking, more_runs = more_runs, more_runs - min(more_runs, 4096)
                n = min(lacking, 4096)
            else:
                n = int(np.clip(lacking, PIECES, min(drawn + 2 * PIECES, 4096)))
            done, found = self.runs / (self.runs + max(lacking, 0)), len(self.maxima.relevant())
            _log.debug("Searching, %.0f%%: %d runs, %d maxima", 100 * done, self.runs, found)
            self.budget.progress.show(SEARCHING, done, f"{found} found")
            if not n:
                return
            for start in range(0, n, most := self.budget.most_states()):
                self._at_random(min(n - start, most))
            drawn += n

    def is_crowded(self, particles: Array) -> bool:
        """Whether maxima are too many to list: by their count, or as particles lead to new ones."""
        maxima, problem = self.maxima, self._problem()
        if maxima.crowded or len(maxima.relevant()) < c.CROWD / 4:
            return maxima.crowded
        runs = self._to_one_copy(problem, self._optimised(problem, particles))
        new = np.array([k == CONVERGED or (k >= 0 and maxima.found[k].hits < 2) for k in runs.ends])
        high = runs.objectives > maxima.relevant()[0].objective - 2 * c.RELEVANT
        return bool((new & high).mean() > 4 * c.UNSEEN_MASS)
