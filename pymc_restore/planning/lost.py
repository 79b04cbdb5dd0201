"""Mass that a frozen plan lacks, and where it lies in the user's own variables."""

from collections.abc import Callable, Mapping

import numpy as np

from pymc_restore.budget import constants as c
from pymc_restore.core.arrays import Array
from pymc_restore.model.target import Target
from pymc_restore.plan.view import Plan, unwrap
from pymc_restore.search.blur import Blur
from pymc_restore.search.laplace import LocalShape
from pymc_restore.search.maxima import describe, problem_of
from pymc_restore.search.optimiser import optimise

_MOST_SHOWN = 6


def place_of(to_variables: Callable, target: Target, state: Array) -> str:
    """Write the first few values of a state. Small variables come first, and govern the rest."""
    values = to_variables(target.layout.to_flat(state[None], target.initial))
    pairs = [
        f"{name}{list(index) if index else ''}={x[0][index]:.4g}"
        for name, x in sorted(values.items(), key=lambda item: item[1].size)
        for index in list(np.ndindex(x.shape[1:]))[:_MOST_SHOWN]
    ]
    return ", ".join(pairs[:_MOST_SHOWN])


@np.errstate(all="ignore")
def lost_place(plan: Plan, target: Target, point: Mapping[str, Array]) -> str:
    """Say where a user's point leads, if that is a heavy maximum where mu is far too thin."""
    tuned, layout = unwrap(plan), target.layout
    state, process = layout.flatten(point)[layout.order], tuned.pace.process
    if np.array_equal(state, target.initial[layout.order]):  # the search began there
        return ""
    if not np.isfinite((shape := LocalShape(target, state)).height):
        return ""
    sharp = Blur.of([], state)
    axes = shape.conditional_widths(np.full(layout.size - layout.n_discrete, 0.1))[None]
    end = optimise(target, problem_of(target, sharp, axes), state[None]).points[0]
    found, log_z = describe(target, sharp, end, axes), plan.log_c - np.log(tuned.pace.tour_rate)
    if not found or found.log_mass < log_z + np.log(c.EVEN_SHARE):
        return ""
    states = np.vstack([found.centre, tuned.modes.flat[:, layout.order]])
    states = process.whitening.from_model(states)[0] if process.whitening else states
    states = process.symmetry.canonical(states)
    logp = process.view(target).evaluate(states)
    # A poor mu is thin at its own peaks too.
    ratios = logp - process.mu.logpdf(states)
    thin = ratios[0] > np.fmax.reduce([log_z, *ratios[1:]]) + 2 * c.POCKET
    return place_of(plan._to_variables, target, found.centre) if thin and plan._to_variables else ""
