"""Find the local maxima: optimiser runs in batches that double, until none is likely to be unseen.

SMC follows mass, but steps over a narrow mode. The optimiser finds those.
"""

import numpy as np
from scipy import special

from pymc_restore.adapt import constants as c
from pymc_restore.adapt.budget import Budget
from pymc_restore.adapt.laplace import Surveyor
from pymc_restore.adapt.maxima import Maxima, terrain
from pymc_restore.adapt.optimiser import CONVERGED, Runs, Terrain, optimise
from pymc_restore.adapt.redraw import redraw
from pymc_restore.backends.pymc.prior import Starts
from pymc_restore.core.arrays import Array
from pymc_restore.core.workers import LANES, Workers
from pymc_restore.flags import Flag
from pymc_restore.symmetry.group import Symmetry

_MOST_SCALES = 8
_COPY_GAP = 5.0  # in log density; a copy that is lower by more is none


def optimise_all(workers: Workers, ground: Terrain, starts: Array) -> Runs:
    """Run the optimiser from each start, on all the workers."""
    pieces = np.array_split(starts, min(len(starts), workers.lanes))
    points, heights, ends, calls = zip(*workers.map(optimise, [(ground, x) for x in pieces]))
    return Runs(np.vstack(points), np.concatenate(heights), np.concatenate(ends), sum(calls))


def _to_one_copy(workers: Workers, ground: Terrain, symmetry: Symmetry, runs: Runs) -> Runs:
    """Go on from the favoured copy of each end that is on no known maximum."""
    rows = np.flatnonzero(
        (runs.ends < 0) & (np.abs(runs.points) < workers.target.layout.reach).all(axis=1)
    )
    if symmetry and rows.size:
        copies = symmetry.fold(runs.points[rows])
        true = workers.evaluate(copies) > runs.heights[rows] - _COPY_GAP
        if true.any():
            again = optimise_all(workers, ground._replace(restarts=1), copies[true])
            for old, new in zip(runs[:3], again[:3]):
                old[rows[true]] = new
    return runs


def _from_held_scales(workers: Workers, starts: Starts, states: Array) -> Array:
    """Optimise with each scale held low, so that the other unknowns have to explain the data.

    A single one may be a precision, so it is held high too.
    """
    layout, first = starts.layout, starts.layout.n_discrete
    scales = [v for v in layout.sampled if v.name.endswith("_log__")][:_MOST_SCALES]
    tasks = []
    for own in (layout.places[v.name].ravel() for v in scales):
        for side in (-1, 1)[: 1 + (own.size == 1)]:
            held, axes = states.copy(), starts.spread.copy()
            held[:, own], axes[own] = starts.initial[own] + side * c.LOW_SCALE, 0.0
            ground = terrain(workers.target, axes[None, first:], [])._replace(restarts=1)
            tasks.append((ground, held))
    return np.vstack([states[:0], *(run.points for run in workers.map(optimise, tasks))])


def _next_starts(
    maxima: Maxima,
    starts: Starts,
    symmetry: Symmetry,
    rng: np.random.Generator,
    n: int,
    calls: float,
) -> tuple[Array, Array]:
    """Return `n` starts and their parents: from the prior, redrawn, and screened by `calls`."""
    known, redrawn = maxima.heaviest()[: c.MOST_LANDMARKS], n // 5
    if not (known and redrawn):
        return starts.draw(rng, n), np.full(n, -1)
    choices = rng.integers(max(min(len(maxima.relevant()), len(known)), 1), size=(2, redrawn))
    choices[:, ::2] = 0
    tasks = [
        (known, some, starts, symmetry, rng.integers(2**63), tries)
        for row, tries in zip(choices, (1, max(int(calls / redrawn), 1)))
        for some in np.array_split(row, min(redrawn, LANES))
    ]
    places = np.array([[x is y for y in maxima.found].index(True) for x in known])
    states = np.vstack([*maxima.workers.map(redraw, tasks), starts.draw(rng, n - 2 * redrawn)])
    return states, np.append(places[choices], np.full(n - 2 * redrawn, -1))


def _affordable(budget: Budget, ground: Terrain, starts: Array) -> tuple[Terrain, Array]:
    """Make runs fewer, and then shorter, until they fit half of the calls that are left."""
    step = 3 + budget.reals * (not ground.analytic) + budget.target.layout.n_discrete
    steps = budget.calls_left / 2 / step
    if steps >= ground.iterations:
        return ground, starts[: int(min(steps // ground.iterations, len(starts)))]
    budget.cuts.add(Flag.CUT_CLIMBS)
    return ground._replace(iterations=max(int(steps), 1), restarts=1), starts[:1]


def _runs_wanted(
    maxima: Maxima,
    budget: Budget,
    spread: Array,
    done: int,
    work: float,
    calls: float,
    share: float,
) -> float:
    """Say how long to search, given the `work` and `calls` of one run. It may take a `share`.

    Each maximum suggests more. By Good and Turing's argument, so does one that was seldom reached.
    """
    relevant, kinds = maxima.relevant(), sum(x.converged for x in maxima.found)
    # Only a maximum that is far narrower than the prior has many places to hide.
    places = (
        max((spread / np.where(x.widths > 0, x.widths, np.inf)).max() for x in relevant)
        if kinds
        else 0
    )
    effort = np.clip(places / c.PLACES_SEARCHED, min(kinds, 2) or 1, max(kinds, 1))
    effort *= c.SIMPLE_EFFORT if budget.target.simple and kinds < 2 else 1
    most = c.MOST_SEARCH.buys(work / calls) / calls if budget.target.native else 4 * c.FEWEST_RUNS
    seldom = max(c.SEEN_ENOUGH, c.SELDOM * done)
    masses = special.softmax([x.log_mass for x in relevant] or [0])
    rare = sum(mass for x, mass in zip(relevant, masses) if x.hits < seldom) > c.UNSEEN_MASS / 2
    patience = max(places / c.PLACES_SEARCHED, 4) if rare else share
    return min(max(effort * c.SEARCH_WORK / work, c.FEWEST_RUNS) * patience, most)


def is_crowded(maxima: Maxima, particles: Array, symmetry: Symmetry) -> bool:
    """Whether maxima are too many to list: by their count, or as particles lead to new ones."""
    if maxima.crowded or len(maxima.relevant()) < c.CROWD / 4:
        return maxima.crowded
    best = maxima.relevant()[0]
    ground = terrain(maxima.workers.target, best.axes, maxima.found)
    runs = _to_one_copy(
        maxima.workers, ground, symmetry, optimise_all(maxima.workers, ground, particles)
    )
    new = np.array([k == CONVERGED or (k >= 0 and maxima.found[k].hits < 2) for k in runs.ends])
    return bool((new & (runs.heights > best.height - 2 * c.RELEVANT)).mean() > 4 * c.UNSEEN_MASS)


def search(
    maxima: Maxima,
    budget: Budget,
    starts: Starts,
    symmetry: Symmetry,
    rng: np.random.Generator,
    batch: Array,
    limit: int | None,
    effort: float = 1.0,
) -> None:
    """Add to `maxima`, first from a `batch` of states. `limit` sets the number of runs.

    Copies under the `symmetry` count as one. Nothing is lost if the calls run out.
    """
    workers, target, first = maxima.workers, budget.target, starts.layout.n_discrete
    size, before = starts.layout.size, target.meter.spent
    surveyor = Surveyor(target, batch[0], target.evaluate(batch[:1])[0])
    axes = np.minimum(
        surveyor.rescale(np.diag(starts.spread[first:]))[0], 1e6 * starts.spread[first:]
    )
    if target.native and not limit:
        batch = np.vstack([batch, _from_held_scales(workers, starts, batch[[0, -1]])])
    parents, done = np.full(len(batch), -1), 0
    while len(batch) and Flag.CUT_CLIMBS not in budget.cuts:
        ground, batch = _affordable(budget, terrain(target, axes, maxima.found), batch)
        runs = _to_one_copy(workers, ground, symmetry, optimise_all(workers, ground, batch))
        description = 2e6 + size**2 * (300 + 30 * size) + 80 * size * target.cost
        price = budget.work(budget.kind) + 100
        share = runs.calls * price + len(batch) * c.RUN_OVERHEAD + c.SEARCH_WORK
        most_new = c.Allowance(share / 2, 2, max(8, len(batch) // 4))
        maxima.add(runs, parents[: len(batch)], axes, most_new.buys(description))
        axes = next((x.axes for x in maxima.relevant()), axes)
        done, calls = done + len(batch), target.meter.spent - before + 1
        screen = budget.work() + min(len(maxima.found), c.MOST_LANDMARKS) * (30 + 6 * size)
        work = (
            calls * (price + screen) / 2 + maxima.described * description / 2
        ) / done + c.RUN_OVERHEAD
        prices = work, calls / done
        wanted = limit or _runs_wanted(maxima, budget, starts.spread, done, *prices, effort)
        budget.report("searching", done / wanted, f"{done:,} runs, {len(maxima.relevant())} maxima")
        n = int(min(wanted - done, done + LANES, 4096, budget.most_states()))
        if n < (1 if limit else LANES) or (maxima.crowded and not limit):
            return
        if budget.is_late(0.3):
            budget.cuts.add(Flag.CUT_CLIMBS)
            return
        # Screening gets as much work as the runs do, or less where every call counts.
        screening = n * (runs.calls / len(batch) * price + c.RUN_OVERHEAD) / screen
        screening *= 1 if target.native else 0.15
        batch, parents = _next_starts(maxima, starts, symmetry, rng, n, screening)
