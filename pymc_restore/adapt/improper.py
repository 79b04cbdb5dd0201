"""Signs that a posterior has infinite mass."""

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout
from pymc_restore.errors import RestoreError
from pymc_restore.model.target import Target
from pymc_restore.search.laplace import LocalShape, Maximum

_ESCAPED = 300.0
_FEW = 8


def _improper(layout: Layout, involved: Array) -> RestoreError:
    names = [name for name, chosen in zip(layout.labels(), involved) if chosen]
    return RestoreError(
        "The posterior looks improper: its density does not fall off along "
        f"{', '.join(names[:6])}. The data do not pin that direction down. Give those variables "
        "proper, narrower priors."
    )


def _flat_direction(target: Target, peak: Maximum) -> Array | None:
    """Say which reals lie along a ray from the peak whose mass does not shrink with distance."""
    layout = target.layout
    first, shape = layout.n_discrete, LocalShape(target, peak.centre)
    if not peak.axes.size:
        return None
    if (unbounded := ~np.isfinite(peak.widths[first:])).any():
        return unbounded
    conditional, _ = shape.rescale(np.diag(peak.widths[first:]))
    # Along a flat ridge only rounding error curves the density.
    ridge = peak.widths[first:] > 0.1 * np.diag(conditional) / np.sqrt(target.precision)
    if ridge.any():
        return ridge
    outward = (peak.centre - target.initial[layout.order])[first:]
    rays = np.vstack([conditional, peak.axes, outward[None][: int(outward.any())]])
    rays = np.vstack([rays, -rays])
    for distance in (1e3, 1e5, 1e7):
        try:
            rays = rays[shape.at(distance * rays) + np.log(distance) > -1]
        except Exception:  # a model that fails this far out has no mass there
            return None
    if not len(rays):
        return None
    share = np.abs(rays[0]) / peak.widths[first:]
    return share > 0.1 * share.max()


def refuse_flat_directions(
    target: Target, maxima: list[Maximum], typical: Array, spread: Array
) -> None:
    """Raise if the density has a flat direction at a `typical` state, and at any first maximum.

    A maximum alone proves nothing: the optimiser may have ended deep in a funnel.
    """
    if (
        maxima
        and maxima[0].dense.size == spread.size
        and _flat_direction(target, maxima[0]) is None
    ):
        return
    shape = LocalShape(target, typical)
    there = shape.maximum(shape.principal_axes(np.diag(spread)), converged=False)
    if (involved := _flat_direction(target, there)) is not None:
        raise _improper(target.layout, np.pad(involved, (target.layout.n_discrete, 0)))


def _piled_up(target: Target, states: Array) -> Array:
    """Say which log scales have run towards zero, where rounding alone holds the chains.

    A vague but proper prior can put mass as far out as it likes, but then its density is level.
    """
    layout, middle = target.layout, np.median(states, axis=0)
    far = np.flatnonzero((layout.limit < _ESCAPED) & (np.abs(middle) > layout.limit))
    piled, some = np.zeros(layout.size, bool), states[:_FEW]
    for j in far[:_FEW]:
        inward = some * np.where(np.arange(layout.size) == j, 0.5, 1)
        if (
            np.median(target.evaluate(some) - np.fmax(target.evaluate(inward), -1e30))
            > layout.limit[j] / 4
        ):
            piled[j] = abs(middle[j]) > _ESCAPED or np.median(target.rounding_error(some)) > 1
    return piled


def refuse_escape(target: Target, states: Array) -> None:
    """Raise if chains on the posterior are leaving the range of floating point."""
    if (piled := _piled_up(target, states)).any():
        names = [name for name, chosen in zip(target.layout.labels(), piled) if chosen]
        raise RestoreError(
            f"The posterior looks improper: its mass piles up along {', '.join(names[:6])}, at the "
            "edge of floating point. Tied data, or a model that fits them exactly, do that to a "
            "scale. Give it a prior that keeps it from zero, or model how the data were rounded."
        )
    # A proper prior keeps a plain variable within reach of its own spread.
    logs = target.layout.limit < _ESCAPED
    limits = np.where(logs, _ESCAPED if target.unnormalised else np.inf, target.layout.limit * 1e30)
    if (escaped := np.median(np.abs(states), axis=0) > limits).any():
        raise _improper(target.layout, escaped)
