"""One component of mu: independent tables, then a triangular map of a radial law."""

from dataclasses import dataclass, field

import numpy as np
from scipy import linalg

from pymc_restore._jit import Array

Term = tuple[int, int, float]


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

    The latent z is Student's t with `dof` degrees of freedom and scale `radius`. `mode` says
    which of the target's modes the component belongs to.
    """

    loc: Array
    scale: Array
    rows: list[Row]
    tables: list[Array]
    clip: Array | None = None
    dof: float = np.inf
    radius: float = 1.0
    mode: int = 0

    def linear_part(self) -> Array:
        """Return the rows' linear coefficients as a matrix, on the scale of the states."""
        matrix = np.zeros((self.loc.size, self.loc.size))
        for j, row in enumerate(self.rows):
            matrix[j, : row.linear.size] = row.linear
        return matrix * self.scale[:, None] / self.scale


def trimmed(linear: Array, sd: float) -> Array:
    """Drop the trailing coefficients that do nothing, so that a sparse map stays cheap."""
    used = np.flatnonzero(np.abs(linear) > 1e-4 * sd)
    return linear[: used[-1] + 1 if used.size else 0]


def gaussian(centre: Array, widths: Array, basis: Array | None, tables: list[Array]) -> Component:
    """Return a normal component. `basis @ basis.T` is the covariance of the last coordinates.

    The others are independent, with standard deviations `widths`.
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
            rows[first + j] = Row(trimmed(linear, abs(sd)), log_sd=float(np.log(abs(sd))))
    return Component(centre.copy(), scale, rows, tables)
