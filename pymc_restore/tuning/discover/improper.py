"""Signs that a posterior has infinite mass."""

import numpy as np

from pymc_restore._jit import Array
from pymc_restore.errors import RestoreError
from pymc_restore.target.layout import Layout
from pymc_restore.target.model import Target
from pymc_restore.tuning.discover.laplace import Peak, Surveyor


def _improper(layout: Layout, involved: Array) -> RestoreError:
    names = [name for name, chosen in zip(layout.labels(), involved) if chosen]
    return RestoreError(
        "The posterior looks improper: its density does not fall off along "
        f"{', '.join(names[:6])}. The data do not pin that direction down. Give those variables "
        "proper, narrower priors."
    )


def refuse_flat_directions(target: Target, peak: Peak) -> None:
    """Raise if the mass along a ray from the peak does not shrink with distance."""
    layout = target.layout
    first, surveyor = layout.n_discrete, Surveyor(target, peak.centre, peak.height)
    if not peak.axes.size:
        return
    conditional, _ = surveyor.rescale(np.diag(peak.widths[first:]))
    # Along a flat ridge only rounding error curves the density.
    ridge = peak.widths[first:] > 0.1 * np.diag(conditional) / np.sqrt(target.precision)
    if ridge.any():
        raise _improper(layout, np.pad(ridge, (first, 0)))
    outward = (peak.centre - target.initial[layout.order])[first:]
    rays = np.vstack([conditional, peak.axes, outward[None][: int(outward.any())]])
    rays = np.vstack([rays, -rays])
    for distance in (1e3, 1e5, 1e7):
        try:
            rays = rays[surveyor.at(distance * rays) + np.log(distance) > -1]
        except Exception:  # a model that fails this far out has no mass there
            return
    if len(rays):
        share = np.abs(rays[0]) / peak.widths[first:]
        raise _improper(layout, np.pad(share > 0.1 * share.max(), (first, 0)))


def refuse_escape(layout: Layout, states: Array) -> None:
    """Raise if a random walk on the posterior has left the range of floating point."""
    escaped = np.median(np.abs(states), axis=0) > np.where(layout.limit < 1e3, 200, 1e60)
    if escaped.any():
        raise _improper(layout, escaped)
