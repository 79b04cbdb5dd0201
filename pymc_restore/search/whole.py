"""Find a model's maxima. Parts that share no term are searched apart, and their maxima combined.

SMC follows mass, but steps over a narrow mode. The optimiser finds those.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_restore.budget import constants as c
from pymc_restore.budget.budget import Budget
from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout
from pymc_restore.core.workers import PIECES, Workers
from pymc_restore.flags import Flag
from pymc_restore.model.prior import Starts
from pymc_restore.model.structure import Structure
from pymc_restore.search.blur import Blur
from pymc_restore.search.laplace import LocalShape, Maximum
from pymc_restore.search.maxima import AIMED, AT_RANDOM, Maxima
from pymc_restore.search.part import PartSearch
from pymc_restore.search.turns import Move, Turns
from pymc_restore.symmetry.group import TRIVIAL, Symmetry


class Search(NamedTuple):
    """How to search. The optimiser starts from every `given` state, and then from those `drawn`.

    Of each given one, the user `named` the coordinates in a mask. Unless tuning `may_reduce`,
    states stay the model's own.
    """

    starts: Starts
    structure: Structure
    rng: np.random.Generator
    given: Array
    named: Array
    drawn: Array
    more_runs: int = 0
    may_reduce: bool = True
    share: float = 1.0  # of the usual work

    def knowing(self, states: Array) -> "Search":
        """Return the search with further states given, which are NaN where they are not known."""
        named = np.vstack([self.named, ~np.isnan(states)])
        states = np.where(np.isnan(states), self.starts.initial, states)
        return self._replace(given=np.vstack([self.given, states]), named=named)

    def without(self, dropped: Array) -> "Search":
        """Return the search on states that lack some coordinates, given as a mask."""
        given, named, drawn = (x[:, ~dropped] for x in (self.given, self.named, self.drawn))
        starts = self.starts.without(dropped)
        return self._replace(starts=starts, given=given, named=named, drawn=drawn)


@dataclass(frozen=True)
class _Part:
    """The coordinates in a mask, with the others held at a typical state."""

    mask: Array
    how: Search
    symmetry: Symmetry
    maxima: Maxima
    shape: Maximum  # at that state, with conditional widths

    @property
    def axes(self) -> Array:
        return self.shape.steps(self.how.starts.layout.n_discrete)

    def listed(self) -> list[Maximum]:
        """Return the maxima that may hold mass, the heaviest first."""
        ranked, sure = self.maxima.heaviest(), self.maxima.heaviest(c.NEGLIGIBLE)
        least = ranked[0].log_mass - c.NEGLIGIBLE if ranked else 0.0
        doubted = [x for x in ranked if x.log_mass < least < x.log_mass + x.doubt]
        return sure + doubted[: c.MOST_DOUBTED]


def _parts(workers: Workers, how: Search, typical: Array, symmetry: Symmetry) -> Iterator[_Part]:
    whole = workers.target
    for mask in how.structure.parts(whole.layout, (x.members for x in symmetry.families)):
        target, part = (
            whole if mask.all() else whole.given(~mask, typical[~mask]),
            how.without(~mask),
        )
        layout, spread = target.layout, part.starts.spread
        there, first = LocalShape(target, typical[mask]), layout.n_discrete
        widths = np.minimum(there.conditional_widths(spread[first:]), 1e6 * spread[first:])
        widths = np.concatenate(
            [np.zeros(layout.n_tables), spread[layout.n_tables : first], widths]
        )
        children = (x for name, x in layout.places.items() if how.structure.parents[name])
        blur = Blur.of([x for x in children if x.size and x.min() >= first], widths)
        log_mass = there.height + np.log(np.sqrt(2 * np.pi) * widths[layout.n_tables :]).sum()
        ranges = (layout.upper - layout.lower + 1)[: layout.n_tables].astype(int)
        tables, none = [np.full(n, 1 / n) for n in ranges], np.empty((0, 0))
        shape = Maximum(
            there.centre, there.height, False, ranges[:0], none, widths, tables, log_mass
        )
        volume = np.log(np.sqrt(2 * np.pi) * np.maximum(spread, widths)).sum()
        maxima = Maxima(workers.on(target), blur, there.height, log_mass, volume)
        yield _Part(mask, part, symmetry.without(~mask), maxima, shape)


def _joined(layout: Layout, parts: list[_Part], chosen: list[Maximum]) -> Maximum:
    """Put together a maximum of each part. Its height is left to be added, also to its mass."""
    centre, widths, tables = np.empty(layout.size), np.empty(layout.size), dict[int, Array]()
    for part, x in zip(parts, chosen):
        centre[part.mask], widths[part.mask] = x.centre, x.widths
        tables |= zip(np.flatnonzero(part.mask), x.tables)
    dense = np.concatenate([np.flatnonzero(part.mask)[x.dense] for part, x in zip(parts, chosen)])
    order = np.argsort(dense)
    axes = linalg.block_diag(*(x.axes for x in chosen)).reshape(dense.size, dense.size)
    return Maximum(
        centre,
        0.0,
        any(x.converged for x in chosen),
        dense[order],
        axes[np.ix_(order, order)],
        widths,
        [tables[j] for j in range(layout.n_tables)],
        sum(x.log_mass - x.height for x in chosen),
        hits=min((x.hits for x in chosen if x.converged), default=1),
    )


def _combined(workers: Workers, parts: list[_Part]) -> tuple[list[Maximum], bool]:
    """Return the heaviest maxima of the whole, and whether more that matter were left out."""
    lists = [part.listed() for part in parts]
    if not any(lists):
        return [], False
    choices: list[tuple[float, float, list[Maximum]]] = [(0.0, 0.0, [])]
    crowded = False
    for part, listed in zip(parts, lists):
        listed = listed or [part.shape]
        # Only where two maxima differ does a poor approximation misjudge their odds.
        steps = [(x.log_mass - listed[0].log_mass, x.doubt * (len(listed) > 1), x) for x in listed]
        choices = [(a + b, u + v, [*some, x]) for a, u, some in choices for b, v, x in steps]
        choices = [x for x in choices if x[0] + x[1] > -c.NEGLIGIBLE]
        choices.sort(key=lambda x: (not all(y.converged for y in x[2]), -x[0]))
        crowded |= len(parts) > 1 and any(x[0] > -c.RELEVANT for x in choices[c.MOST_MAXIMA :])
        del choices[c.MOST_MAXIMA :]
    found = [_joined(workers.target.layout, parts, some) for *_, some in choices]
    heights = workers.evaluate(np.array([x.centre for x in found]))
    return [
        replace(x, height=height, log_mass=x.log_mass + height, doubt=doubt)
        for x, height, (_, doubt, _) in zip(found, heights, choices)
        if np.isfinite(height)
    ], crowded


def _search(part: _Part, budget: Budget, share: float, particles: Array, complete: bool) -> bool:
    """Search a part, and say whether its maxima are too many to list."""
    how, workers = part.how, part.maxima.workers
    turns = Turns(workers, how.starts, how.structure, how.rng)
    budget = budget.on(workers.target)
    search = PartSearch(part.maxima, budget, turns, part.symmetry, part.axes, share)
    # What a start leaves open is first fitted to what it names.
    led = [Move(x[None], named) for x, named in zip(how.given, how.named) if 0 < named.mean() < 1]
    given = np.unique(how.given[how.named.any(axis=1)], axis=0)
    search.run([Move(given), *led], AIMED, describe_all=True)
    search.run([Move(particles[: PIECES // 2]), Move(how.drawn)], AT_RANDOM)
    if complete:
        search.complete(how.more_runs)
    return complete and search.is_crowded(particles)


@np.errstate(over="ignore", invalid="ignore", divide="ignore")  # runs go to infinity if they can
def find_maxima(
    workers: Workers,
    budget: Budget,
    how: Search,
    particles: Array,
    symmetry: Symmetry,
    complete: bool = True,
) -> tuple[list[Maximum], bool]:
    """Return the maxima that may hold mass, and whether they are too many to list.

    `particles` are near the mass. Copies under the `symmetry` count as one. A search that is not
    `complete` only runs from the states that it was handed.
    """
    parts, crowded = list[_Part](), False
    with budget.optional(Flag.CUT_SEARCH, 0.3):
        parts = list(_parts(workers, how, particles[0], symmetry))
    for k, part in enumerate(parts):
        with budget.optional(Flag.CUT_SEARCH, 0.6 / (len(parts) - k)):
            share = how.share * min(2 / len(parts), 1.0)
            crowded |= _search(part, budget, share, particles[:, part.mask], complete)
    maxima, left_out = _combined(workers, parts)
    return maxima, crowded or left_out


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def described_again(
    workers: Workers, how: Search, known: list[Maximum], symmetry: Symmetry = TRIVIAL
) -> list[Maximum]:
    """Describe maxima on a changed density, with any copies across a symmetry's boundaries."""
    if not known:
        return []
    canonical = symmetry.canonical(np.array([x.centre for x in known]))
    parts = list(_parts(workers, how, canonical[0], symmetry))
    for part in parts:
        maxima, group = part.maxima, part.symmetry
        maxima.log_z = -np.inf  # that of one maximum says nothing of the others
        rows = np.sort(np.unique(canonical[:, part.mask], axis=0, return_index=True)[1])
        centres, hits = canonical[rows][:, part.mask], [known[i].hits for i in rows]
        maxima.workers = maxima.workers.reduced(group)
        maxima.describe_all(centres, hits, part.axes)
        near = np.array([x.centre for x in maxima.relevant()]).reshape(-1, centres.shape[1])
        centres = np.vstack([near[:0], *group.neighbours(near)])
        centres = centres[group.log_weights(centres) > -c.RELEVANT / 2][: c.CROWD]
        maxima.describe_all(centres, [c.SEEN_ENOUGH] * len(centres), part.axes)
    return _combined(workers.reduced(symmetry), parts)[0]
