"""Refit mu to the value of every call so far. Where calls are dear, that spares many."""

from dataclasses import replace

import numpy as np

from pymc_restore.backends.pymc.model import Target
from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout
from pymc_restore.mu.mixture import Mixture, log_sum
from pymc_restore.mu.triangular.component import Component
from pymc_restore.mu.triangular.values import fit_to_values
from pymc_restore.tuning.fit.draft import NOTABLE_MASS, Draft, Part
from pymc_restore.tuning.fit.importance import Round

_SAME_PLACE = 0.05  # sds; a climb's finite differences would count many times over
_PROGRESS, _CLOSE = 0.7, 0.5  # of the sd of log(p / component): its fall, and its size
_MOST_REGIONS = 16


def _distinct(states: Array, component: Component) -> Array:
    cells = np.rint((states - component.loc) / component.scale / _SAME_PLACE)
    return np.sort(np.unique(cells, axis=0, return_index=True)[1])


def _log_tables(component: Component, states: Array, layout: Layout) -> Array:
    cells = (states - layout.lower)[:, : layout.n_tables].astype(int)
    return sum((np.log(t[x]) for t, x in zip(component.tables, cells.T)), np.zeros(len(states)))


def _log_waste(parts: list[Part], result: Round, shares: Array, layout: Layout) -> float:
    """Estimate the log of the draws that some parts need for an effective one, plus a constant."""
    log_masses = np.array([part.log_mass for part in parts])
    weights = np.exp(log_masses - log_masses.max()) + 1e-300
    log_fit = Mixture.of([part.component for part in parts], weights, layout).logpdf(result.states)
    return float(log_sum(np.log(result.weights * shares**2 + 1e-300) + result.logp - log_fit))


def recycle(target: Target, old: Draft, new: Draft, result: Round) -> tuple[Draft, set[int]]:
    """Put fits to values in place of `new`'s, where they are better on a round drawn from `old`.

    Also return the regions that this brought so far that they need no walk for now.
    """
    layout, (states, logp), advanced = old.layout, target.seen(), set[int]()
    if not len(states):
        return new, advanced
    nearest = Mixture.of(old.components, old.weights, layout).log_parts(states).argmax(axis=1)
    for k in np.argsort(-old.weights, kind="stable")[:_MOST_REGIONS]:
        part, mode, shares = old.parts[k], int(old.owners[k]), result.shares[:, k]
        rivals = [other for other in new.parts if other.component.mode == mode]
        if not rivals or (old.owners == mode).sum() > 1 or old.masses[mode] < NOTABLE_MASS:
            continue
        rows = np.flatnonzero(nearest == k)
        rows = rows[_distinct(states[rows], part.component)]
        reals = logp[rows] - _log_tables(part.component, states[rows], layout)
        if (fit := fit_to_values(part.component, states[rows], reals)) is None:
            continue
        count = result.effective(shares)
        ours = replace(part, component=fit.component, support=count)
        # A fit to the round's own weights flatters itself on them.
        flattery = 0.0 if rivals[0].component is part.component else layout.size**2 / count
        wastes = [_log_waste(parts, result, shares, layout) for parts in ([ours], rivals)]
        if wastes[0] < wastes[1] + flattery:
            others = (other for other in new.parts if other.component.mode != mode)
            new = replace(new, parts=(*others, ours))
            if fit.after < max(_PROGRESS * fit.before, _CLOSE):
                advanced.add(mode)
    return new, advanced
