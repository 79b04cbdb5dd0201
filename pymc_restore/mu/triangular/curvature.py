"""Fit a normal to the target's mean curvature, where draws are too few to show correlations."""

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout
from pymc_restore.mu.triangular.component import Component, gaussian, safe_radius
from pymc_restore.mu.triangular.fit import Sample, blank_component

_LEAST_CURVATURE = 1e-7  # of the greatest


def fit_curvature(sample: Sample, gradients: Array, precision: Array, layout: Layout) -> Component:
    """Return the normal with a mean negative Hessian over the reals, widened to span the draws.

    Curvature shows every narrow direction. The few that it makes too narrow, such as the ridge
    along a hierarchy's scale, stand out in the whitened draws.
    """
    blank, reals = blank_component(sample, layout)[0], slice(layout.n_discrete, None)
    mean, units = sample.states[:, reals].mean(axis=0), blank.scale[reals]
    offsets = (sample.states[:, reals] - mean) / units
    curvatures, axes = np.linalg.eigh(precision * np.outer(units, units))
    # No direction is much wider than the draws are in it.
    least = 1 / (2 * ((offsets @ axes) ** 2).mean(axis=0) + 1)
    roots = np.sqrt(np.maximum(curvatures, np.maximum(least, _LEAST_CURVATURE * curvatures.max())))
    _, sds, wide = np.linalg.svd(
        offsets @ axes * roots / np.sqrt(len(offsets)), full_matrices=False
    )
    noise = 1 + np.sqrt(mean.size / np.sqrt(len(offsets) * sample.n_effective))  # Marchenko-Pastur
    wide, widening = wide[sds > noise], np.sqrt(sds[sds > noise] ** 2 - noise**2 + 1) - 1
    basis = axes / roots
    # The mean gradient would be zero but for the draws' noise, so a Newton step removes that.
    shift = basis @ (basis.T @ (gradients[:, reals].mean(axis=0) * units))
    basis = basis + (basis @ wide.T * widening) @ wide
    blank.loc[reals] = mean + units * np.clip(shift, -1, 1)
    fit = gaussian(blank.loc, blank.scale, basis * units[:, None], blank.tables, 1e-2 / mean.size)
    fit.radius = safe_radius(layout.size)
    return fit
