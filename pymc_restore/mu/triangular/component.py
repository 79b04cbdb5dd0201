"""One component of mu: independent tables, then a triangular map of a radial law."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg

from pymc_restore.core.arrays import Array

Term = tuple[int, int, float]
MOST_DENSE = 300  # so that nothing grows with the square of a larger dimension


@dataclass
class Row:
    """How one standardised coordinate follows from those before it.

    With u the standardised state, c the same clipped to the range that was fitted, and the
    features f = (u, c, 1), the row is

        u[j] = linear . u + sum(coefficient f[a] f[b] for mean terms) + sd warp(z[j]),

    where log(sd) is the same kind of sum over the scale terms.
    """

    linear: Array = field(default_factory=lambda: np.empty(0))
    mean_terms: list[Term] = field(default_factory=list)
    scale_terms: list[Term] = field(default_factory=list)
    bias: float = 0.0
    log_sd: float = 0.0
    warp: Array | None = None


@dataclass
class Component:
    """A distribution over states.

    The latent z is Student's t with `dof` degrees of freedom and scale `radius`.
    """

    loc: Array
    scale: Array
    rows: list[Row]
    tables: list[Array]
    clip: Array | None = None
    dof: float = np.inf
    radius: float = 1.0


def lifted(component: Component, added: Array) -> Component:
    """Give a component more coordinates, where a mask has them: independent standard normals."""
    kept, size = np.flatnonzero(~added), added.size
    features = np.concatenate([kept, size + kept, [2 * size]])
    loc, scale, rows = np.zeros(size), np.ones(size), [Row() for _ in added]
    loc[kept], scale[kept] = component.loc, component.scale
    for j, row in zip(kept, component.rows):
        linear = np.bincount(kept[: row.linear.size], row.linear).astype(float)
        mean, scales = (
            [(features[a], features[b], weight) for a, b, weight in terms]
            for terms in (row.mean_terms, row.scale_terms)
        )
        rows[j] = replace(row, linear=linear, mean_terms=mean, scale_terms=scales)
    clip = np.zeros((2, size))
    clip[:, kept] = 0.0 if component.clip is None else component.clip
    return replace(component, loc=loc, scale=scale, rows=rows, clip=clip)


def safe_radius(size: int) -> float:
    """Return how much to widen a fit: too wide costs little, and too narrow gives long tours."""
    return 1 + min(0.1 / np.sqrt(size), 0.04)


def trimmed(linear: Array, sd: float, negligible: float = 1e-8) -> Array:
    """Drop trailing coefficients that explain a negligible share of the variance, for speed."""
    effects = np.cumsum(np.abs(linear[::-1]) ** 2)
    return linear[: np.count_nonzero(effects > negligible * sd**2)]


def gaussian(
    centre: Array,
    widths: Array,
    basis: Array | None,
    tables: list[Array],
    negligible: float = 1e-8,
    places: Array | None = None,
) -> Component:
    """Return a normal component. `basis @ basis.T` is the covariance at some rising `places`.

    Those are the last by default. The others are independent, with standard deviations `widths`.
    `negligible` is for `trimmed`.
    """
    scale, rows = widths.astype(float), [Row() for _ in centre]
    if basis is not None and basis.size:
        places = np.arange(centre.size - len(basis), centre.size) if places is None else places
        scale[places] = np.linalg.norm(basis, axis=1)
        # QR finds the Cholesky factor without squaring the condition number.
        factor = np.linalg.qr((basis / scale[places, None]).T, mode="r").T
        sds = np.diag(factor)
        inverse = linalg.solve_triangular(factor, np.eye(len(basis)), lower=True)
        for j, sd in enumerate(sds):
            linear = np.bincount(places[:j], -sd * inverse[j, :j]).astype(float)
            rows[places[j]] = Row(
                trimmed(linear, abs(sd), negligible), log_sd=float(np.log(abs(sd)))
            )
    return Component(centre.copy(), scale, rows, tables)
