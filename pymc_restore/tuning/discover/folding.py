"""Carry what a search found on the whole posterior over to its fold."""

from dataclasses import replace

import numpy as np

from pymc_restore.adapt.laplace import Peak
from pymc_restore.adapt.smc import Population
from pymc_restore.core.arrays import Array
from pymc_restore.core.workers import LANES, Workers
from pymc_restore.symmetry.aim import Sights
from pymc_restore.symmetry.group import Fold
from pymc_restore.tuning.discover.peaks import PeakSet, polish
from pymc_restore.tuning.discover.search import Survey

_LIGHT = 18.0  # log mass below the heaviest
_FEWEST_PEAKS, _MOST_PEAKS = 24, 500  # light ones explain where particles got stuck
_HEAVY = 2.0
_FAINT = 8.0  # log mass below the heaviest, of a copy beyond a crease that needs no peak


def _kept(survey: Survey) -> list[Peak]:
    peaks = sorted(survey.peaks, key=lambda peak: -peak.log_mass)
    heavy = sum(peak.log_mass > peaks[0].log_mass - _LIGHT for peak in peaks)
    return peaks[: _FEWEST_PEAKS if survey.crowded else max(heavy, _FEWEST_PEAKS)]


def sights_of(survey: Survey, population: Population | None) -> Sights | None:
    """Return the peaks if any is a true top, and else the best particles."""
    if tops := [peak for peak in _kept(survey) if peak.converged and peak.axes.size]:
        states, widths = np.array([(peak.centre, peak.widths) for peak in tops]).swapaxes(0, 1)
        axes = np.pad(tops[0].axes, [(0, 0), (states.shape[1] - tops[0].axes.shape[1], 0)])
        heavy = sum(peak.log_mass > tops[0].log_mass - _HEAVY for peak in tops)
        return Sights(states, widths, axes.T @ axes, heavy)
    if population is None:
        return None
    states = population.states[np.argsort(-population.log_mass, kind="stable")[:LANES]]
    return Sights(states, np.tile(population.widths, (len(states), 1)), None, len(states))


def fold_population(workers: Workers, population: Population) -> Population:
    """Move each particle to its copy in the workers' fold."""
    states = workers.target.fold.fold(population.states)
    return replace(population, states=states, logp=workers.evaluate(states))


def _across(fold: Fold, peak: Peak) -> list[tuple[Array, float]]:
    """Return a peak's copies beyond each crease, with their log masses."""
    copies = [x[0] for family in fold.families for x in family.neighbours(peak.centre[None])]
    weights = fold.log_weights(np.array([peak.centre, *copies]))
    return list(zip(copies, peak.log_mass + weights[1:] - weights[0]))


def fold_survey(workers: Workers, survey: Survey, spread: Array) -> Survey:
    """Describe each peak again on the fold, and any copy that a crease leaves in sight."""
    fold, first = workers.target.fold, workers.target.layout.n_discrete
    found, axes = PeakSet(workers), 0.01 * np.diag(spread[first:])

    def add(states: Array, credits: list[tuple[int, int]]) -> None:
        heights = workers.evaluate(states)
        rows = np.flatnonzero(np.isfinite(heights))
        tasks = [(states[i], heights[i], axes) for i in rows]
        for i, (peak, _, _) in zip(rows, workers.map(polish, tasks)):
            if peak is not None:
                peak.hits, peak.sightings = credits[i]
                found.admit(peak)

    if peaks := _kept(survey):
        add(fold.fold(np.array([p.centre for p in peaks])), [(p.hits, p.sightings) for p in peaks])
    known = 0
    while known < len(found.peaks) < _MOST_PEAKS and not survey.crowded:
        least = max(peak.log_mass for peak in found.peaks) - _FAINT
        fresh, known = found.peaks[known:], len(found.peaks)
        if copies := [x for peak in fresh for x, mass in _across(fold, peak) if mass > least]:
            add(np.array(copies), [(0, 2)] * len(copies))
    crowded = survey.crowded or len(found.peaks) >= _MOST_PEAKS
    return replace(survey, peaks=found.peaks, summits=fold.fold(survey.summits), crowded=crowded)
