"""Fit the rows of a triangular map to draws and their gradients, in compiled code.

Let r be the gradient of log(p / mu) along a row's latent coordinate z. By Stein's identity the
likelihood equation of a term that moves z by phi is E[phi r] = 0, which has no noise where the
row fits. So each step regresses r on the terms' phi. Where r is noisy, the plain likelihood
equation takes over. Rows are fitted last first, and each hands its gradient on to its parents.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.jit.decorators import copy, dot, entry, inner
from pymc_restore.mu.triangular.warp import KNOTS, unwarp, warp

MEAN, SCALE, SKEW, KURTOSIS = range(4)  # a term's kind, which is also its degree in z
MOST_TERMS = 40
MOST_BENT = 8  # the parents that may enter products
_STEPS = 6
_NEW_TERMS_A_STEP = 5
_PLAIN_NOISE = 3.0  # of the plain equation, whose terms mix more slowly than r does
_WIDEST = math.log(3.0)  # how much wider than its draws a row may come out
_MOST_RESCALING = 1.5
_FURTHEST = 3.0  # how many sds a step may move the mean
# Rows of `Work.draws`.
_DENSE, _SD, _VALUE, _Z, _BY_MEAN, _BY_SCALE, _SCORE, _PLAIN, _LEFT = range(9)
# Rows of `Work.sums`.
_OF_SCORE, _OF_PLAIN, _STEP = range(3)


class Data(NamedTuple):
    """Standardised draws, with the draws along the last axis."""

    features: Array  # as in `Row`
    gradients: Array  # NaN where there is none
    basis: Array  # orthonormal combinations of the leading coordinates
    unwhiten: Array  # basis = unwhiten @ those coordinates
    dense: Array  # for each row, how many leading coordinates it has as linear parents
    parents: Array  # its other parents, strongest first, then -1
    slowness: Array  # for each row, draws per independent draw
    least_gain: float  # the variance of r that a term must explain


class Fitted(NamedTuple):
    """For each row: its terms as (kind, feature, feature), and what was fitted."""

    counts: Array
    terms: Array
    coefficients: Array
    linear: Array
    warps: Array
    squares: Array  # each draw's squared latent radius


class Work(NamedTuple):
    """Working space for one row."""

    draws: Array
    phi: Array  # the terms' phi, orthonormalised in turn
    factor: Array  # the Cholesky factor that does that
    sums: Array
    dense: Array  # rows: the coefficients of the basis, their next step, and a spare
    candidates: Array
    gains: Array


def make_work(n: int, n_dense: int) -> Work:
    """Allocate working space for `n` draws."""
    candidates = n_dense + (MOST_BENT + 3) ** 2
    return Work(
        np.zeros((_LEFT + 1, n)),
        np.zeros((MOST_TERMS + 1, n)),
        np.zeros((MOST_TERMS + 1, MOST_TERMS + 1)),
        np.zeros((3, MOST_TERMS + 1)),
        np.zeros((3, n_dense)),
        np.zeros((candidates, 3), np.int64),
        np.zeros(candidates),
    )


@inner
def _add(total: Array, size: float, vector: Array) -> None:
    for i in range(total.size):
        total[i] += size * vector[i]


@inner
def _clear(vector: Array) -> None:
    for i in range(vector.size):
        vector[i] = 0.0


@inner
def _evaluate(data: Data, fitted: Fitted, work: Work, j: int) -> None:
    """Compute what the row, as it stands, makes of each draw."""
    draws, warped = work.draws, False
    copy(data.features[j], draws[_VALUE])
    _add(draws[_VALUE], -1.0, draws[_DENSE])
    _clear(draws[_SD])
    for t in range(fitted.counts[j]):
        kind, a, b = fitted.terms[j, t, 0], fitted.terms[j, t, 1], fitted.terms[j, t, 2]
        total, size = draws[_SD if kind else _VALUE], fitted.coefficients[j, t]
        warped |= kind > SCALE
        size = size if kind else -size
        for i in range(total.size if kind <= SCALE else 0):
            total[i] += size * data.features[a, i] * data.features[b, i]
    for i in range(draws.shape[1]):
        sd = draws[_SD, i] = math.exp(draws[_SD, i])
        value = draws[_VALUE, i] = draws[_VALUE, i] / sd
        z, slope, bend = value, 1.0, 0.0
        if warped:
            z, log_slope = unwarp(fitted.warps[j], value)
            slope, bend = math.exp(log_slope), warp(fitted.warps[j], z)[2]
        draws[_Z, i], draws[_PLAIN, i] = z, z + bend
        draws[_BY_MEAN, i], draws[_BY_SCALE, i] = 1 / (sd * slope), value / slope
        gradient = data.gradients[j, i]
        draws[_SCORE, i] = z + bend + gradient * sd * slope if gradient == gradient else 0.0


@inner
def _fill_phi(data: Data, work: Work, term: Array, phi: Array) -> float:
    """Fill a term's phi, and return the part of its plain equation that is not phi x plain."""
    kind, extra = term[0], 0.0
    if kind <= SCALE:
        a, b, by = data.features[term[1]], data.features[term[2]], work.draws[_BY_MEAN + kind]
        for i in range(phi.size):
            phi[i] = a[i] * b[i] * by[i]
            extra += a[i] * b[i]
        return -extra * kind
    for i in range(phi.size):
        z = min(max(work.draws[_Z, i], -3.5), 3.5)
        phi[i] = z * z - 1 if kind == SKEW else z * (z * z - 3)
        slope = (2 * z if kind == SKEW else 3 * z * z - 3) * (abs(z) < 3.5)
        extra -= slope + phi[i] * (work.draws[_PLAIN, i] - work.draws[_Z, i])
    return extra


@inner
def _orthonormalise(data: Data, work: Work, term: Array, t: int) -> None:
    """Make a term the regression's column `t`. One that adds nothing becomes zero."""
    phi, factor = work.phi[t], work.factor[t]
    extra = _fill_phi(data, work, term, phi)
    plain, whole = dot(phi, work.draws[_PLAIN]) + extra, dot(phi, phi)
    for s in range(t):
        factor[s] = dot(phi, work.phi[s])
        _add(phi, -factor[s], work.phi[s])
        plain -= factor[s] * work.sums[_OF_PLAIN, s]
    left = dot(phi, phi)
    factor[t] = math.sqrt(left) if left > 1e-9 * whole else np.inf
    for i in range(phi.size):
        phi[i] /= factor[t]
    work.sums[_OF_SCORE, t] = dot(phi, work.draws[_SCORE])
    work.sums[_OF_PLAIN, t] = plain / factor[t]


@inner
def _project_dense(data: Data, work: Work, j: int, residual: Array, weight: float) -> None:
    """Move what the dense parents explain of a residual into their next step."""
    by_mean, change, spare = work.draws[_BY_MEAN], work.draws[_LEFT], work.phi[MOST_TERMS]
    # The basis is orthogonal only if the scale is constant, so this is steepest descent.
    for _ in range(3):
        for i in range(change.size):
            spare[i], change[i] = residual[i] * by_mean[i], 0.0
        for p in range(data.dense[j]):
            work.dense[2, p] = dot(spare, data.basis[p])
            _add(change, work.dense[2, p], data.basis[p])
        for i in range(change.size):
            change[i] *= by_mean[i]
        along = dot(change, residual)
        size = along / (dot(change, change) + 1e-300)
        _add(work.dense[1, : data.dense[j]], weight * size, work.dense[2])
        _add(residual, -size, change)
        if size * along < 0.05 * dot(residual, residual):
            break


@inner
def _set_term(terms: Array, t: int, kind: int, a: int, b: int) -> int:
    terms[t, 0], terms[t, 1], terms[t, 2] = kind, a, b
    return t + 1


@inner
def _list_candidates(data: Data, work: Work, j: int) -> int:
    size, found = len(data.gradients), work.candidates
    one, parents = 2 * size, data.parents[j, :MOST_BENT]
    count = _set_term(found, _set_term(found, 0, SKEW, one, one), KURTOSIS, one, one)
    for p in range(data.dense[j]):
        count = _set_term(found, count, SCALE, size + p, one)
    for p in range(parents.size):
        if parents[p] >= data.dense[j]:
            count = _set_term(found, count, SCALE, size + parents[p], one)
        for q in range(p + 1 if parents[p] >= 0 else 0):
            for kind in range(SCALE + 1):
                count = _set_term(found, count, kind, size + parents[p], size + parents[q])
    return count


@inner
def _select(data: Data, fitted: Fitted, work: Work, j: int, trust: float, noise: float) -> None:
    """Add the terms that explain most of what is left, if that is clearly more than noise."""
    left, spare, sums = work.draws[_LEFT], work.phi[MOST_TERMS], work.sums
    for i in range(left.size):
        left[i] = trust * work.draws[_SCORE, i] + (1 - trust) * work.draws[_PLAIN, i]
    for t in range(fitted.counts[j]):
        _add(left, -trust * sums[_OF_SCORE, t] - (1 - trust) * sums[_OF_PLAIN, t], work.phi[t])
    count = _list_candidates(data, work, j)
    needed = max(noise * (2 * math.log(count) + 4), data.least_gain * left.size)
    for c in range(count):
        extra = _fill_phi(data, work, work.candidates[c], spare)
        work.gains[c] = (dot(spare, left) + (1 - trust) * extra) ** 2 / (dot(spare, spare) + 1e-300)
    for _ in range(_NEW_TERMS_A_STEP):
        best, t = 0, fitted.counts[j]
        for c in range(count):
            best = c if work.gains[c] > work.gains[best] else best
        if t >= min(MOST_TERMS, left.size // 5) or not work.gains[best] > needed / 3:
            return
        work.gains[best] = 0.0
        _orthonormalise(data, work, work.candidates[best], t)
        if (trust * sums[_OF_SCORE, t] + (1 - trust) * sums[_OF_PLAIN, t]) ** 2 > needed:
            copy(work.candidates[best], fitted.terms[j, t])
            fitted.counts[j] += 1


@inner
def _bend_warp(knots: Array, kind: int, size: float) -> None:
    """Compose a warp with z + size x Hermite(z), to first order."""
    middle = KNOTS.size // 2
    knots[0, middle] -= size * math.exp(knots[1, middle]) * (kind == SKEW)
    for k in range(KNOTS.size):
        # Interpolating z^2 between the knots adds a sixth on average.
        slope = 2 * KNOTS[k] if kind == SKEW else 3 * KNOTS[k] ** 2 - 3.5
        knots[1, k] += min(max(size * slope, -0.7), 0.7)
    for k in range(middle):
        for side in (-1, 1):
            near, far = middle + side * k, middle + side * (k + 1)
            bend = knots[1, far] - knots[1, near]
            rise = math.expm1(bend) / bend if abs(bend) > 1e-9 else 1.0
            knots[0, far] = knots[0, near] + side * rise * math.exp(knots[1, near])


@inner
def _largest_rescaling(data: Data, fitted: Fitted, work: Work, j: int) -> float:
    """Return the most that the step's varying scale terms would change any draw's log sd."""
    change, largest = work.draws[_LEFT], 0.0
    _clear(change)
    for t in range(2, fitted.counts[j]):
        a, b = data.features[fitted.terms[j, t, 1]], data.features[fitted.terms[j, t, 2]]
        for i in range(change.size if fitted.terms[j, t, 0] == SCALE else 0):
            change[i] += work.sums[_STEP, t] / 2 * a[i] * b[i]
    for i in range(change.size):
        largest = max(largest, abs(change[i]))
    return largest / _MOST_RESCALING


@inner
def _update(data: Data, fitted: Fitted, work: Work, j: int, trust: float) -> float:
    """Take the regression's step, within bounds. Return the variance that it explains."""
    count, sums, n = fitted.counts[j], work.sums, work.draws.shape[1]
    step, dense, gain = sums[_STEP], work.dense[:, : data.dense[j]], 0.0
    for t in range(count - 1, -1, -1):
        step[t] = trust * sums[_OF_SCORE, t] + (1 - trust) * sums[_OF_PLAIN, t]
        gain += step[t] ** 2 / n
        for s in range(t + 1, count):
            step[t] -= work.factor[s, t] * step[s]
        step[t] /= work.factor[t, t]
    gain += dot(dense[1], dense[1]) * dot(work.draws[_BY_MEAN], work.draws[_BY_MEAN]) / n
    # For a normal row, this widening and the same factor on the mean's step are exact.
    widening = min(-0.5 * math.log(max(1 - step[1], 1e-3)), _WIDEST - fitted.coefficients[j, 1])
    for_mean = min(
        math.exp(2 * widening), _FURTHEST * math.exp(widening) / math.sqrt(gain + 1e-300)
    )
    for_shape = 1 / max(1.0, math.sqrt(gain), _largest_rescaling(data, fitted, work, j))
    fitted.coefficients[j, 1] += widening
    for t in range(count):
        kind = fitted.terms[j, t, 0]
        size = step[t] * (for_shape / (kind + 1) if kind else for_mean)
        if kind > SCALE:
            _bend_warp(fitted.warps[j], kind, size)
        elif t != 1:
            fitted.coefficients[j, t] += size
    for p in range(data.dense[j]):
        dense[0, p] += for_mean * dense[1, p]
        _add(work.draws[_DENSE], for_mean * dense[1, p], data.basis[p])
    return gain


@inner
def _start_row(data: Data, fitted: Fitted, work: Work, j: int) -> None:
    """Fit the linear terms by least squares, and a constant scale."""
    one, terms, draws = 2 * len(data.gradients), fitted.terms[j], work.draws
    count = _set_term(terms, _set_term(terms, 0, MEAN, one, one), SCALE, one, one)
    for parent in data.parents[j]:
        if parent >= data.dense[j] and count < draws.shape[1] // 6:
            count = _set_term(terms, count, MEAN, parent, one)
    fitted.counts[j] = count
    _clear(draws[_DENSE])
    for p in range(data.dense[j]):
        work.dense[0, p] = dot(data.basis[p], data.features[j]) / draws.shape[1]
        _add(draws[_DENSE], work.dense[0, p], data.basis[p])
    _evaluate(data, fitted, work, j)
    _clear(draws[_BY_SCALE])  # which leaves the scale out of this regression
    for t in range(count):
        _orthonormalise(data, work, terms[t], t)
        _add(draws[_VALUE], -work.sums[_OF_PLAIN, t], work.phi[t])
    _clear(work.dense[1])
    _update(data, fitted, work, j, 0.0)
    variance = dot(draws[_VALUE], draws[_VALUE]) / (draws.shape[1] - count - data.dense[j])
    fitted.coefficients[j, 1] = 0.5 * math.log(variance + 1e-16)


@inner
def _improve_row(data: Data, fitted: Fitted, work: Work, j: int) -> tuple:
    """Take one step. Return the variance that it explains, and the noise of a draw's equation."""
    score, count = work.draws[_SCORE], fitted.counts[j]
    spare = score.size - count - data.dense[j]
    _clear(work.dense[1])
    if data.dense[j]:
        _project_dense(data, work, j, score, 1.0)
    unexplained = dot(score, score)
    for t in range(count):
        _orthonormalise(data, work, fitted.terms[j, t], t)
        unexplained -= work.sums[_OF_SCORE, t] ** 2
    variance = max(unexplained, 0.0) / max(spare, 1)
    known = data.gradients[j, 0] == data.gradients[j, 0] and variance < np.inf
    trust = _PLAIN_NOISE / (_PLAIN_NOISE + variance) if known else 0.0
    if data.dense[j]:
        for p in range(data.dense[j]):
            work.dense[1, p] *= trust
        _project_dense(data, work, j, work.draws[_PLAIN], 1 - trust)
    noise = (1 - trust) * _PLAIN_NOISE * data.slowness[j]
    _select(data, fitted, work, j, trust, noise)
    return _update(data, fitted, work, j, trust), noise


@inner
def _finish_dense(data: Data, fitted: Fitted, work: Work, j: int, noise: float) -> None:
    """Shrink the dense coefficients that noise could explain, and state them for the parents."""
    by_mean = work.draws[_BY_MEAN]
    threshold = 1.5 * noise / dot(by_mean, by_mean)
    for p in range(data.dense[j]):
        size = work.dense[0, p]
        kept = size * max(1 - threshold / (size * size + 1e-300), 0.0)
        _add(work.draws[_DENSE], kept - size, data.basis[p])
        _add(fitted.linear[j, : p + 1], kept, data.unwhiten[p])


@inner
def _hand_on(data: Data, fitted: Fitted, work: Work, j: int) -> None:
    """Add to the parents' gradients what moving them does through this row, at fixed z."""
    size, features, gradient = len(data.gradients), data.features, data.gradients[j]
    by_scale = work.draws[_LEFT]
    for i in range(gradient.size):
        by_scale[i] = gradient[i] * work.draws[_SD, i] * work.draws[_VALUE, i] + 1
    for p in range(data.dense[j]):
        _add(data.gradients[p], fitted.linear[j, p], gradient)
    for t in range(fitted.counts[j]):
        by = by_scale if fitted.terms[j, t, 0] else gradient
        for side in (1, 2):
            own, other = fitted.terms[j, t, side], fitted.terms[j, t, 3 - side]
            parent = own % size
            for i in range(gradient.size if own < 2 * size else 0):
                unclipped = features[own, i] == features[parent, i]
                change = fitted.coefficients[j, t] * by[i] * features[other, i]
                data.gradients[parent, i] += change * unclipped


@entry
def fit_rows(data: Data, fitted: Fitted, work: Work, start: int, stop: int) -> None:
    """Fit the rows from `stop - 1` down to `start`. The later ones must be done."""
    for j in range(stop - 1, start - 1, -1):
        _start_row(data, fitted, work, j)
        noise = 0.0
        for _ in range(_STEPS):
            _evaluate(data, fitted, work, j)
            gain, noise = _improve_row(data, fitted, work, j)
            if gain < 3 * data.least_gain:
                break
        _finish_dense(data, fitted, work, j, noise)
        _evaluate(data, fitted, work, j)
        for i in range(fitted.squares.size):
            fitted.squares[i] += work.draws[_Z, i] ** 2
        _hand_on(data, fitted, work, j)
