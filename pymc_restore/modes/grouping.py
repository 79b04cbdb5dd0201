"""From mu's components to modes: join those that no barrier parts, and cut those with a gap."""

from typing import NamedTuple

import numpy as np

from pymc_restore.adapt.exploration import Exploration
from pymc_restore.adapt.weigh import Fit, shares_of
from pymc_restore.budget import constants as c
from pymc_restore.budget.budget import Budget
from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout
from pymc_restore.flags import Flag
from pymc_restore.model.target import Target
from pymc_restore.modes.copies import all_copies, find_copies
from pymc_restore.modes.joins import Part, join_parts
from pymc_restore.modes.labels import CUT, UNLISTED, Labels
from pymc_restore.modes.valleys import find_valley
from pymc_restore.mu.mixture import Mixture
from pymc_restore.symmetry.group import Symmetry
from pymc_restore.symmetry.guess import holds

_MOST_DRAWS, _TYPICAL = 3000, 200
_MOST_MODES = 300
_LISTED_MASS = 1e-4
_ROUNDING = 1e-9
_WATCHED = 40  # reals in which to look for gaps. Small variables come first, and govern the rest.


class Modes(NamedTuple):
    """The modes that were found. `flat` has their peaks as flat vectors, a heavy one first."""

    flat: Array
    mass: Array
    hits: Array


def _parts(budget: Budget, fit: Fit, rng: np.random.Generator) -> list[Part]:
    """Give each component the states that it is responsible for."""
    shares, parts = shares_of(fit.mixture(budget).log_parts(fit.pool.states))[1], []
    for component, share in zip(fit.components, shares.T):
        if (mass := fit.pool.weights @ share) > _LISTED_MASS / 10 and share.max() > 0.1:
            pool = fit.pool.part(share)
            rows = rng.permutation(pool.resample(rng, _TYPICAL))
            parts.append(Part(component, mass, pool.states[rows], pool.logp[rows]))
    return parts


def _frame(target: Target, symmetry: Symmetry, states: Array) -> Symmetry:
    """Return the families whose copies of a state are one answer: rotations, and labellings."""
    states[:, np.flatnonzero(target.layout.whitened)] = 0.0  # only their mean goes along
    labellings = symmetry.relabellings.families
    logp = target.evaluate(states) if labellings else states[:0]
    exact = all(holds(target, x, states, logp, True) for x in labellings)
    return symmetry.among((*symmetry.continuous.families, *labellings * exact))


def _joined(
    budget: Budget, seen: Exploration, fit: Fit, rng: np.random.Generator
) -> tuple[Labels, list[Part]] | None:
    """Label the model's states by mode, unless those are too many."""
    target, symmetry, parts = budget.target, seen.symmetry, _parts(budget, fit, rng)
    groups = join_parts(target.reduced(symmetry), parts)
    frame = _frame(target, symmetry, symmetry.copies_of(fit.pool.states[fit.pool.resample(rng, 4)]))
    if symmetry.order // frame.order * (groups.max() + 1) > _MOST_MODES:
        return None
    if len(frame.families) < len(symmetry.families):
        reduced, parts = parts, []
        for group in range(groups.max() + 1):
            members = [x for x, owner in zip(reduced, groups) if owner == group]
            odds = np.repeat([x.mass for x in members], _TYPICAL)
            states = rng.choice(
                np.vstack([x.states for x in members]), _TYPICAL, p=odds / odds.sum()
            )
            parts += all_copies(target, symmetry, frame, sum(x.mass for x in members), states)
        groups = join_parts(target, parts)
    masses = np.array([x.mass for x in parts])
    count = int((np.bincount(groups, masses) > _LISTED_MASS).sum())
    owners, mixture = np.where(groups < count, groups, UNLISTED), None
    if owners.any():
        mixture = Mixture.of([x.component for x in parts], masses + 1e-300, target.layout)
    return Labels(mixture, owners, np.empty(0, CUT), np.full(count, UNLISTED), frame), parts


def _cut(layout: Layout, labels: Labels, draws: Array, angles: list[int]) -> Labels:
    """Divide each mode at every gap in its draws. The larger side keeps its number."""
    unbounded = np.isinf(layout.upper - layout.lower) | (np.arange(layout.size) < layout.n_discrete)
    unbounded[angles] = False  # the two ends of an angle's range are one place
    # A frame sets some coordinates to zero, and gaps in their rounding errors mean nothing.
    framed = labels.frame.canonical(draws)
    unbounded &= np.ptp(framed, axis=0) >= _ROUNDING * np.ptp(draws, axis=0)
    watched = layout.n_tables + np.flatnonzero(unbounded[layout.n_tables :])[:_WATCHED]
    mode, found = 0, labels.modes(draws)
    while mode < (new := len(labels.copy_of)):
        if (valley := find_valley(framed[found == mode][:, watched])) is None:
            mode += 1
            continue
        coordinate, level = watched[valley[0]], valley[1]
        side = 1 if np.median(framed[found == mode, coordinate]) < level else -1
        cuts = np.append(labels.cuts, np.array((mode, coordinate, level, side, new), CUT))
        labels = labels._replace(cuts=cuts, copy_of=np.full(new + 1, UNLISTED))
        found = labels.modes(draws)
    return labels


def _table(
    budget: Budget,
    seen: Exploration,
    fit: Fit,
    labels: Labels,
    parts: list[Part],
    rng: np.random.Generator,
) -> Modes:
    """Find each mode's mass, its highest known state, and the optimiser runs that reached it."""
    layout, symmetry, count = budget.target.layout, seen.symmetry, len(labels.copy_of)
    order = symmetry.order // labels.frame.order
    repeats = 4 * order if order > 1 and count else 1  # to meet every copy
    tops = np.repeat(
        np.array([x.centre for x in seen.maxima]).reshape(-1, layout.size), repeats, axis=0
    )
    known = np.vstack([tops, fit.pool.states])
    heights = np.append(np.repeat([x.height for x in seen.maxima], repeats), fit.pool.logp)
    heights, known = heights - symmetry.log_weights(known), symmetry.scatter(known, rng)
    modes = labels.modes(known) if count else np.zeros(len(known), int)
    count = max(count, 1)
    hits = np.bincount(
        modes[: len(tops)] + 1,
        np.repeat([x.hits * x.converged for x in seen.maxima], repeats),
        count + 1,
    )
    mass = np.bincount(modes[len(tops) :] + 1, fit.pool.weights, count + 1)[1:]
    if order > 1 and parts and not labels.cuts.size:  # random copies would be too even
        mass = np.bincount(labels.owners + 1, [x.mass for x in parts], count + 1)[1:]
    peaks = known[[np.where(modes == mode, heights, -np.inf).argmax() for mode in range(count)]]
    peaks = labels.frame.relabellings.canonical(peaks)
    peaks = seen.whitening.to_model(peaks)[0] if seen.whitening else peaks
    return Modes(layout.to_flat(peaks), mass, np.ceil(hits[1:] / min(repeats, 4)).astype(int))


def group_modes(budget: Budget, seen: Exploration, fit: Fit) -> tuple[Modes, Labels]:
    """Return the modes, and a way to label the model's states."""
    rng = np.random.default_rng(0)  # of its own, so that the draws owe nothing to the labels
    target, labels, parts = budget.target, Labels.of_none(), list[Part]()
    with budget.optional(Flag.CUT_CHECKS):
        # Of many maxima, most may be bumps on a few modes. Then a few components fit well.
        if joined := not (seen.crowded and fit.divergence > c.POCKET) and _joined(
            budget, seen, fit, rng
        ):
            labels, parts = joined
            # No more draws than the pool is worth, since repeats would look like peaks.
            rows = fit.pool.resample(rng, int(np.clip(fit.pool.n_effective, 1, _MOST_DRAWS)))
            draws = seen.symmetry.scatter(fit.pool.states[rng.permutation(rows)], rng)
            labels = _cut(target.layout, labels, draws, seen.guessed.angles)
            if len(labels.copy_of) > 1:
                states = np.vstack([draws, *(x.states[:8] for x in parts)])
                labels = labels._replace(copy_of=find_copies(target, seen.guessed, labels, states))
    return _table(budget, seen, fit, labels, parts, rng), labels._replace(whitening=seen.whitening)
