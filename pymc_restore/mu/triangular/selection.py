"""Forward selection of regression terms, from a Gram matrix."""

from typing import NamedTuple

import numpy as np

from pymc_restore.core.arrays import Array


class Selection(NamedTuple):
    """Chosen columns, and the variance that is left."""

    columns: list[int]
    variance: float


def select_terms(
    gram: Array,
    covariance: Array,
    variance: float,
    allowed: Array,
    least_gain: float,
    most: int,
    forced: tuple[Array, Array] | None = None,
) -> Selection:
    """Add the best column while it removes more than `least_gain` of the remaining variance.

    Parameters
    ----------
    gram, covariance, variance
        Covariances of the columns, their covariances with the response, and its variance.
    allowed
        Which columns may be chosen.
    least_gain, most
        When to stop.
    forced
        Orthonormal predictors already in the regression, as their covariances with the columns
        (one row each) and with the response.
    """
    basis, explained = forced or (np.empty((0, len(gram))), np.empty(0))
    diagonal = np.diag(gram)
    left = diagonal - np.einsum("ij,ij->j", basis, basis)
    covariance = covariance - explained @ basis
    variance = max(variance - float(explained @ explained), 1e-13 * variance)
    columns: list[int] = []
    while len(columns) < most:
        usable = allowed & (left > 1e-9 * diagonal + 1e-14)
        gains = np.divide(covariance**2, left, out=np.zeros_like(left), where=usable)
        best = int(gains.argmax())
        if not gains[best] > least_gain * variance:
            break
        direction = (gram[best] - basis[:, best] @ basis) / np.sqrt(left[best])
        covariance = covariance - direction * covariance[best] / np.sqrt(left[best])
        left = left - direction**2
        variance = max(variance - gains[best], 1e-13 * variance)
        basis = np.vstack([basis, direction])
        columns.append(best)
    return Selection(columns, variance)


def well_supported(
    design: Array, response: Array, weights: Array, n_effective: float, tested: int
) -> Array:
    """Say which of the last `tested` rows of a design rest on many draws, not a few heavy ones.

    This is a score test with a sandwich variance, in which no single draw can count for more
    than one standard error. A term fitted to a few draws in a tail would misplace that tail.
    """
    inverse = np.linalg.pinv((design * weights) @ design.T, hermitian=True)
    coefficients = inverse @ (design @ (weights * response))
    own_parts = inverse[-tested:] @ design / (np.diag(inverse)[-tested:, None] + 1e-300)
    without = response - coefficients @ design + coefficients[-tested:, None] * own_parts
    scores = weights * own_parts * without
    independence = n_effective * (weights @ weights)
    return scores.sum(axis=1) ** 2 * min(independence, 1.0) > 10 * (scores**2).sum(axis=1)
