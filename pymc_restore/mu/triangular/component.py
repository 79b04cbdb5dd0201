"""One component of mu: independent tables, then a triangular map of a radial law."""

from dataclasses import dataclass, field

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

    def linear_axes(self) -> Array:
        """Return how far each latent coordinate moves the state, by the linear terms alone."""
        matrix = np.eye(self.loc.size)
        for j, row in enumerate(self.rows):
            matrix[j, : row.linear.size] -= row.linear
        sds = np.exp([row.log_sd for row in self.rows])
        return linalg.solve_triangular(matrix, np.diag(sds), lower=True).T * self.scale


def safe_radius(size: int) -> float:
    """Return how much to widen a fit: too wide costs little, and too narrow gives long tours."""
    return 1 + min(0.1 / np.sqrt(size), 0.04)


def trimmed(linear: Array, sd: float, negligible: float = 1e-8) -> Array:
    """Drop trailing coefficients that explain a negligible share of the variance, for speed."""
    effects = np.cumsum(np.abs(linear[::-1]) ** 2)
    return linear[: np.count_nonzero(effects > negligible * sd**2)]


def gaussian(
    centre: Array, widths: Array, basis: Array | None, tables: list[Array], negligible: float = 1e-8
) -> Component:
    """Return a normal component. `basis @ basis.T` is the covariance of the last coordinates.

    The others are independent, with standard deviations `widths`. `negligible` is for `trimmed`.
    """
    scale, rows = widths.astype(float), [Row() for _ in centre]
    if basis is not None and basis.size:
        first = centre.size - len(basis)
        scale[first:] = np.linalg.norm(basis, axis=1)
        # QR finds the Cholesky factor without squaring the condition number.
        factor = np.linalg.qr((basis / scale[first:, None]).T, mode="r").T
        sds = np.diag(factor)
        inverse = linalg.solve_triangular(factor, np.eye(len(basis)), lower=True)
        for j, sd in enumerate(sds):
            linear = np.concatenate([np.zeros(first), -sd * inverse[j, :j]])
            rows[first + j] = Row(
                trimmed(linear, abs(sd), negligible), log_sd=float(np.log(abs(sd)))
            )
    return Component(centre.copy(), scale, rows, tables)
