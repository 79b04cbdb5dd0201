"""Fit the rows of a triangular map: each coordinate's mean, scale and shape given earlier ones.

A term is kept only if it pays for the noise that it adds, so few draws give a plain normal.
"""

import numpy as np
from scipy import linalg

from pymc_restore.core.arrays import Array
from pymc_restore.mu.triangular.component import Row, Term, trimmed
from pymc_restore.mu.triangular.selection import select_terms, well_supported
from pymc_restore.mu.triangular.warp import fit_warp, unwarp_many

_MOST_PARENTS = 600
_ALL_PRODUCTS_UP_TO = 16
_MOST_MEAN_TERMS = 8
_MOST_SCALE_TERMS = 4
_LEAST_GAIN = 0.004  # twice the nats per draw that a term must gain


class RowFitter:
    """Weighted regressions among standardised states `u` and their clipped copies."""

    def __init__(self, u: Array, clipped: Array, weights: Array, n_effective: float) -> None:
        self.weights, self.n_effective = weights, n_effective
        self.size = size = u.shape[1]
        self.n_parents = parents = min(size - 1, _MOST_PARENTS)
        self.features = np.vstack([u.T, clipped.T, np.ones(len(u))])
        one = 2 * size
        self.pairs = [(i, one) for i in range(parents)]
        self.pairs += [(size + i, size + i) for i in range(parents)]
        if size <= _ALL_PRODUCTS_UP_TO:
            self.pairs += [(size + i, size + k) for i in range(parents) for k in range(i)]
        pairs = np.array(self.pairs, dtype=int).reshape(-1, 2)
        self.needs = pairs[:, 0] % size
        # Outliers would decide a least-squares fit to heavy tails alone.
        tame = weights / np.maximum(np.abs(u).max(axis=1) / 8, 1) ** 4
        self.tame = tame / tame.sum()
        columns = self.features[pairs[:, 0]] * self.features[pairs[:, 1]]
        columns -= (columns @ self.tame)[:, None]
        self.columns = columns
        rooted = columns * np.sqrt(self.tame)
        self.gram = rooted @ rooted.T
        centred = (u - self.tame @ u) * np.sqrt(self.tame)[:, None]
        self.covariances, self.variances = rooted @ centred, (centred**2).sum(axis=0)
        self.least_gain = (2 * np.log(len(pairs) + 1) + 6) / n_effective + _LEAST_GAIN
        self.factor: Array | None = None
        if 0 < 10 * parents <= n_effective:
            plain = self.gram[:parents, :parents]
            self.factor = np.linalg.cholesky(plain + np.diag(1e-13 * np.diag(plain) + 1e-14))
            self.whitened = linalg.solve_triangular(self.factor, self.gram[:parents], lower=True)
        self.may_vary = (
            np.ones(size, bool)
            if self.factor is None or size < 40
            else self._screen_scales(self.factor)
        )

    def _screen_scales(self, factor: Array) -> Array:
        """Say which rows' scales might vary. One matrix product here spares one for each row."""
        parents = self.n_parents
        solved = linalg.solve_triangular(factor, self.covariances[:parents], lower=True)
        slopes = linalg.solve_triangular(factor.T, np.triu(solved, 1))
        plain = self.features[: self.size]
        size = np.abs(plain - (plain @ self.tame)[:, None] - slopes.T @ self.columns[:parents])
        log_size = np.log(size + 0.03 * (size @ self.tame)[:, None] + 1e-12)
        log_size -= (log_size @ self.tame)[:, None]
        gains = (self.columns @ (log_size * self.tame).T) ** 2 / (
            np.diag(self.gram)[:, None] + 1e-14
        )
        gains[self.needs[:, None] >= np.arange(self.size)] = 0
        return gains.max(axis=0) > 0.5 * self.least_gain * (log_size**2 @ self.tame)

    def _linear_options(self, j: int, hint: Array | None) -> list[tuple[Array, Array, Array]]:
        """List ways to predict linearly: nothing, a multiple of the hint, or every parent.

        Each is (coefficients on u, covariances with the columns, covariances with u[j]) of
        orthonormal predictors. The coefficients are left empty when they are all free.
        """
        n = min(j, self.n_parents)
        options = []
        if self.factor is not None and n:
            explained = linalg.solve_triangular(
                self.factor[:n, :n], self.covariances[:n, j], lower=True, check_finite=False
            )
            options.append((np.empty(0), self.whitened[:n], explained))
            if self.size**2 < 0.05 * self.n_effective:
                return options
        options.append((np.empty(0), np.empty((0, len(self.gram))), np.empty(0)))
        if hint is not None and 0 < hint.size <= self.n_parents:
            with_columns = hint @ self.gram[: hint.size]
            norm = np.sqrt(max(with_columns[: hint.size] @ hint, 1e-300))
            explained = np.array([hint @ self.covariances[: hint.size, j] / norm])
            options.append((hint, with_columns[None] / norm, explained))
        return options

    def _choose_mean(self, j: int, hint: Array | None) -> tuple[Array, int, list[int]]:
        """Return the hint if it is used, the number of free parents, and the chosen terms."""
        best = np.inf, np.empty(0), 0, list[int]()
        if not j:
            return best[1:]
        for fixed, basis, explained in self._linear_options(j, hint):
            chosen = select_terms(
                self.gram,
                self.covariances[:, j],
                self.variances[j] + 1e-300,
                self.needs < j,
                self.least_gain,
                _MOST_MEAN_TERMS,
                (basis, explained),
            )
            penalty = 3 * len(basis) / self.n_effective + len(chosen.columns) * self.least_gain
            score = np.log(chosen.variance) + penalty
            if score < best[0]:
                best = score, fixed, 0 if fixed.size else len(basis), chosen.columns
        return best[1:]

    def _product(self, pair: tuple[int, int]) -> Array:
        return self.features[pair[0]] * self.features[pair[1]]

    def _supported(self, columns: list[int], others: Array, response: Array) -> list[int]:
        if not columns:
            return columns
        design = np.vstack([self.features[-1], others, self.columns[columns]])
        kept = well_supported(design, response, self.tame, self.n_effective, len(columns))
        return [column for column, keep in zip(columns, kept) if keep]

    def _fit_scale(self, j: int, residual: Array) -> tuple[list[Term], float, Array]:
        """Return the scale terms, the constant log sd, and the log sd of each draw."""
        if not self.may_vary[j]:
            log_sd = 0.5 * float(np.log(residual**2 @ self.tame + 1e-16))
            return [], log_sd, np.full(residual.size, log_sd)
        size = np.abs(residual)
        typical = size @ self.tame + 1e-9
        log_size = np.log(size + 0.03 * typical)
        log_size -= log_size @ self.tame
        columns: list[int] = []
        if j:
            covariance = self.columns @ (log_size * self.tame)
            spread = log_size**2 @ self.tame + 1e-300
            allowed = self.needs < j
            columns = select_terms(
                self.gram, covariance, spread, allowed, 0.7 * self.least_gain, _MOST_SCALE_TERMS
            ).columns
            columns = self._supported(columns, self.features[:0], log_size)
        # Clipped features only: the exponential of an unclipped one overflows.
        pairs = [(self.size + a % self.size, b) for a, b in (self.pairs[c] for c in columns)]
        design = np.array([self.features[-1], *map(self._product, pairs)])
        coefficients = np.zeros(len(design))
        if pairs:
            solver = np.linalg.pinv((design * self.tame) @ design.T) @ (design * self.tame)
            coefficients = solver @ np.log(size + 1e-6 * typical)
            for _ in range(6):  # Fisher scoring for E|residual|, bounded against outliers
                coefficients += solver @ np.minimum(size * np.exp(-coefficients @ design) - 1, 8)
        scaled = residual * np.exp(-coefficients @ design)
        coefficients[0] += 0.5 * np.log(scaled**2 @ self.tame + 1e-16)
        terms = [(*pair, value) for pair, value in zip(pairs, coefficients[1:])]
        return terms, float(coefficients[0]), coefficients @ design

    def _fit_shape(self, scaled: Array) -> tuple[Array | None, Array]:
        """Return a warp if it pays, and the latent values."""
        squares = scaled**2
        skew, excess = (squares * scaled) @ self.weights, squares**2 @ self.weights - 3
        least_gain = 12 / self.n_effective + _LEAST_GAIN / 2
        if skew**2 / 12 + excess**2 / 48 < least_gain:
            return None, scaled
        knots = fit_warp(scaled, self.weights)
        latent, log_slopes = np.empty((2, scaled.size))
        unwarp_many(knots, scaled, latent, log_slopes)
        gain = (np.minimum(squares, 50) - np.minimum(latent**2, 50) - 2 * log_slopes) @ self.weights
        return (knots, latent) if gain / 2 > least_gain else (None, scaled)

    def fit(self, j: int, hint: Array | None) -> tuple[Row, Array]:
        """Fit row `j` and return it with its latent values. `hint` is an earlier linear part."""
        fixed, n_free, columns = self._choose_mean(j, hint)
        linear = fixed[None] @ self.features[: fixed.size] if fixed.size else self.features[:n_free]
        pairs = [self.pairs[c] for c in self._supported(columns, linear, self.features[j])]
        design = np.vstack([self.features[-1], linear, *map(self._product, pairs)])
        weights = self.tame
        for _ in range(3):
            rooted = design * np.sqrt(weights)
            gram = rooted @ rooted.T
            gram[np.diag_indices_from(gram)] *= 1 + 1e-13
            gram[np.diag_indices_from(gram)] += 1e-14
            coefficients = np.linalg.solve(gram, design @ (weights * self.features[j]))
            residual = self.features[j] - coefficients @ design
            scale_terms, log_sd, log_sds = self._fit_scale(j, residual)
            if not scale_terms or np.ptp(log_sds) < 2:
                break
            # Where the scale is small the mean has to be exact, so those draws count for more.
            weights = self.tame * np.exp(-2 * (log_sds - log_sds @ self.tame))
            weights /= weights.sum()
        slopes, rest = np.split(coefficients[1:], [len(linear)])
        warp, latent = self._fit_shape(residual * np.exp(-log_sds))
        row = Row(
            trimmed(fixed * slopes if fixed.size else slopes, np.exp(log_sds.min())),
            [(*pair, value) for pair, value in zip(pairs, rest)],
            scale_terms,
            float(coefficients[0]),
            log_sd,
            warp,
        )
        return row, latent
