"""The compiled mixture: each component's map between states and latent vectors."""

import math
from typing import NamedTuple

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.jit.decorators import dot, inlined, inner
from pymc_restore.mu.triangular.warp import unwarp, warp

LOC, SCALE, LOG_SCALE, LOW, HIGH, BIAS, LOG_SD, SD = range(8)
LINEAR, MEAN_TERMS, SCALE_TERMS, END_TERMS, END_LINEAR, WARP = range(6)
LOG_WEIGHT, CUMULATIVE, TAIL_SHARE, CORE, TAIL = 0, 1, 2, 3, 6
DOF, RADIUS, LOG_CONSTANT = range(3)  # offsets from CORE and from TAIL


class Packed(NamedTuple):
    """Components as arrays. The constants above index the last axes."""

    heads: Array  # (component, field)
    coordinates: Array  # (component, coordinate, field)
    spans: Array  # (component, coordinate, field): where a row's parts are in the next three
    linear: Array
    terms: Array  # (term, [feature, feature, coefficient])
    warps: Array
    tables: Array  # (component, cell, [log probability, cumulative probability])
    cells: Array  # (table, [first cell, number of cells, lowest value])
    whitened: Array = np.empty(0)  # 1 for each coordinate outside the radial law, if there are any


class Shortcut(NamedTuple):
    """Sets apart the coordinates that a component only shifts and scales, which vectorises."""

    linked: Array  # (component, 1 + coordinate): the number of the others, and then those
    affine: Array  # (component, [shift, slope, log slope], coordinate); no change for the others


class Scratch(NamedTuple):
    """One thread's working space for the maps."""

    features: Array
    pulled: Array  # the gradient with respect to the features
    slopes: Array  # (coordinate, [du/dz, du/dlog sd, d log slope/dz])
    latent: Array
    parts: Array  # each component's weighted log density
    shortcut: Shortcut


def find_shortcut(mixture: Packed) -> Shortcut:
    """Find the coordinates that have no warp, no parent and no child."""
    count, size = mixture.coordinates.shape[:2]
    spans, rows = np.moveaxis(mixture.spans, -1, 0), np.moveaxis(mixture.coordinates, -1, 0)
    lengths = spans[END_LINEAR] - spans[LINEAR]
    linked = (lengths > 0) | (spans[MEAN_TERMS] < spans[END_TERMS]) | (spans[WARP] >= 0)
    linked |= np.arange(size) < lengths.max(axis=1, initial=0)[:, None]
    features = mixture.terms[:, :2].astype(int)
    linked[:, features[features < 2 * size] % size] = True
    affine = (
        rows[LOC] + rows[SCALE] * rows[BIAS],
        np.where(linked, 1, rows[SCALE] * rows[SD]),
        np.where(linked, 0, rows[LOG_SCALE] + rows[LOG_SD]),
    )
    listed = np.empty((count, 1 + size), np.uint32)
    listed[:, 0], listed[:, 1:] = linked.sum(axis=1), np.argsort(~linked, kind="stable")
    return Shortcut(listed, np.ascontiguousarray(np.stack(affine, axis=1)))


def make_scratch(shortcut: Shortcut) -> Scratch:
    """Allocate working space."""
    count, _, size = shortcut.affine.shape
    features, slopes = np.ones(2 * size + 1), np.zeros((size, 3))
    return Scratch(features, features.copy(), slopes, np.zeros(size), np.zeros(count), shortcut)


@inlined
def _shortcut(scratch: Scratch, k: int, first: int) -> tuple[Array, Array, Array, Array]:
    linked, affine = scratch.shortcut.linked[k], scratch.shortcut.affine[k]
    return linked[1 : 1 + linked[0]], affine[0, first:], affine[1, first:], affine[2, first:]


@inlined
def _set_feature(row: Array, features: Array, j: int, u: float) -> None:
    features[j] = u
    features[features.size // 2 + j] = min(max(u, row[LOW]), row[HIGH])


@inlined
def _sum_terms(terms: Array, start: int, stop: int, features: Array) -> float:
    total = 0.0
    for t in range(np.uint64(start), np.uint64(stop)):
        total += terms[t, 2] * features[np.uint32(terms[t, 0])] * features[np.uint32(terms[t, 1])]
    return total


@inlined
def _pull_terms(terms: Array, start: int, stop: int, scratch: Scratch, by_sum: float) -> None:
    features, pulled = scratch.features, scratch.pulled
    for t in range(np.uint64(start), np.uint64(stop)):
        a, b, size = np.uint32(terms[t, 0]), np.uint32(terms[t, 1]), by_sum * terms[t, 2]
        by_a, by_b = size * features[b], size * features[a]
        pulled[a] += by_a
        if b != features.size - 1:
            pulled[b] += by_b


@inlined
def _conditional(mixture: Packed, row: Array, span: Array, features: Array) -> tuple:
    mean = row[BIAS]
    if span[LINEAR] < span[END_LINEAR]:
        mean += dot(mixture.linear[span[LINEAR] : span[END_LINEAR]], features)
    mean += _sum_terms(mixture.terms, span[MEAN_TERMS], span[SCALE_TERMS], features)
    if span[SCALE_TERMS] == span[END_TERMS]:
        return mean, row[LOG_SD], row[SD]
    log_sd = row[LOG_SD] + _sum_terms(mixture.terms, span[SCALE_TERMS], span[END_TERMS], features)
    return mean, log_sd, math.exp(log_sd)


@inner
def to_latent(mixture: Packed, scratch: Scratch, k: int, x: Array, z: Array, first: int) -> float:
    """Fill `z[first:]` from a state, and return log |dx/dz| over those coordinates."""
    log_jacobian, free, scores = 0.0, x[first:], z[first:]
    linked, shift, slope, log_slopes = _shortcut(scratch, k, first)
    for i in range(free.size):
        scores[i] = (free[i] - shift[i]) / slope[i]
        log_jacobian += log_slopes[i]
    for j in linked:
        row, span = mixture.coordinates[k, j], mixture.spans[k, j]
        u = (x[j] - row[LOC]) / row[SCALE]
        if j >= first:
            mean, log_sd, sd = _conditional(mixture, row, span, scratch.features)
            z[j] = (u - mean) / sd
            log_jacobian += row[LOG_SCALE] + log_sd
        _set_feature(row, scratch.features, j, u)
    for j in linked:
        warp_at = mixture.spans[k, j, WARP]
        if warp_at >= 0 and j >= first:
            z[j], log_slope = unwarp(mixture.warps[warp_at], z[j])
            log_jacobian += log_slope
    return log_jacobian


@inlined
def from_latent(mixture: Packed, scratch: Scratch, k: int, z: Array, x: Array, first: int) -> float:
    """Fill `x[first:]` from a latent vector, and return log |dx/dz| over those coordinates."""
    log_jacobian, free, scores = 0.0, x[first:], z[first:]
    linked, shift, stretch, log_slopes = _shortcut(scratch, k, first)
    for i in range(free.size):
        free[i] = shift[i] + stretch[i] * scores[i]
        log_jacobian += log_slopes[i]
    slopes = scratch.slopes
    for j in linked:
        value, log_slope, bend, slope = z[j], 0.0, 0.0, 1.0
        warp_at = mixture.spans[k, j, WARP]
        if warp_at >= 0 and j >= first:
            value, log_slope, bend, slope = warp(mixture.warps[warp_at], z[j])
        slopes[j, 0], slopes[j, 1], slopes[j, 2] = slope, value, bend
        log_jacobian += log_slope
    for j in linked:
        row, span = mixture.coordinates[k, j], mixture.spans[k, j]
        if j < first:
            u = (x[j] - row[LOC]) / row[SCALE]
        else:
            mean, log_sd, sd = _conditional(mixture, row, span, scratch.features)
            slopes[j, 0], slopes[j, 1] = slopes[j, 0] * sd, slopes[j, 1] * sd
            u = mean + slopes[j, 1]
            x[j] = row[LOC] + row[SCALE] * u
            log_jacobian += row[LOG_SCALE] + log_sd
        _set_feature(row, scratch.features, j, u)
    return log_jacobian


@inner
def pull_back(mixture: Packed, scratch: Scratch, k: int, gradient: Array, first: int) -> None:
    """Turn a gradient of log p into one of log(p |dx/dz|) in z, at the last `from_latent`."""
    size, features, pulled = gradient.size, scratch.features, scratch.pulled
    free, (linked, _, stretch, _) = gradient[first:], _shortcut(scratch, k, first)
    for i in range(free.size):
        free[i] *= stretch[i]
    for j in linked:
        pulled[j] = pulled[size + j] = 0.0
    for j in linked[::-1]:
        if j < first:
            break
        row, span = mixture.coordinates[k, j], mixture.spans[k, j]
        by_u = gradient[j] * row[SCALE] + pulled[j]
        if row[LOW] < features[j] < row[HIGH]:
            by_u += pulled[size + j]
        gradient[j] = by_u * scratch.slopes[j, 0] + scratch.slopes[j, 2]
        linear = mixture.linear[span[LINEAR] : span[END_LINEAR]]
        for i in range(linear.size):
            pulled[i] += by_u * linear[i]
        _pull_terms(mixture.terms, span[MEAN_TERMS], span[SCALE_TERMS], scratch, by_u)
        by_log_sd = by_u * scratch.slopes[j, 1] + 1
        _pull_terms(mixture.terms, span[SCALE_TERMS], span[END_TERMS], scratch, by_log_sd)
