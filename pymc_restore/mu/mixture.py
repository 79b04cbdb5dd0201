"""The learned regeneration distribution: a mixture of components with heavy-tailed copies."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import special

from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout
from pymc_restore.core.threads import in_parallel
from pymc_restore.mu.triangular.compiled import (
    WIDENING,
    draw_many,
    in_bulk_many,
    log_parts_many,
    residuals_many,
)
from pymc_restore.mu.triangular.component import Component
from pymc_restore.mu.triangular.transport import (
    END_LINEAR,
    LINEAR,
    LOG_WEIGHT,
    Packed,
    Scratch,
    Shortcut,
    find_shortcut,
    make_scratch,
)

TAIL_SHARE = 0.04
TAIL_DOF = 2.0
_SLICE_WORK = 1_000_000


def log_radial_constant(dof: float, radius: float, size: int) -> float:
    """Return the log density at zero of a spherical Student's t, or normal if `dof` is inf."""
    if np.isinf(dof):
        return -size * np.log(radius * np.sqrt(2 * np.pi))
    ratio = special.gammaln((dof + size) / 2) - special.gammaln(dof / 2)
    return ratio - size * np.log(radius * np.sqrt(dof * np.pi))


def log_sum(parts: Array) -> Array:
    """Sum over the last axis in logs. SciPy's version takes longer than a round of tuning."""
    largest = np.nan_to_num(parts.max(axis=-1), neginf=0.0)
    with np.errstate(divide="ignore"):
        return largest + np.log(np.exp(parts - largest[..., None]).sum(axis=-1))


def _head(component: Component, layout: Layout, tail_share: float, tail_dof: float) -> list[float]:
    count = int(layout.whitened.sum())
    size, width = layout.size - layout.n_tables - count, 1 + WIDENING / np.sqrt(max(count, 1))
    core = component.dof, component.radius
    tail = min(tail_dof, component.dof), 1.2 * max(component.radius, 1.0)
    core_constant = np.log1p(-tail_share) + log_radial_constant(*core, size)
    tail_constant = np.log(tail_share) + log_radial_constant(*tail, size)
    core_constant += log_radial_constant(np.inf, 1.0, count)
    tail_constant += log_radial_constant(np.inf, width, count)
    return [tail_share, *core, core_constant, *tail, tail_constant]


def _coordinates(component: Component) -> Array:
    bias, log_sd = np.array([(row.bias, row.log_sd) for row in component.rows]).T
    clip = np.zeros((2, bias.size)) if component.clip is None else component.clip
    scale = component.scale
    return np.array([component.loc, scale, np.log(scale), *clip, bias, log_sd, np.exp(log_sd)]).T


def _pack_rows(components: Sequence[Component]) -> tuple[Array, Array, Array, Array]:
    spans, linear, terms, warps = [], [], [], []  # type: ignore[var-annotated]
    n_linear = 0
    for row in (row for component in components for row in component.rows):
        scale_start = len(terms) + len(row.mean_terms)
        end = scale_start + len(row.scale_terms)
        warp = -1 if row.warp is None else len(warps)
        spans.append((n_linear, len(terms), scale_start, end, n_linear + row.linear.size, warp))
        linear.append(row.linear)
        n_linear += row.linear.size
        terms += row.mean_terms + row.scale_terms
        if row.warp is not None:
            warps.append(row.warp)
    return (
        np.array(spans, dtype=np.int64).reshape(len(components), -1, 6),
        np.concatenate(linear, dtype=float),
        np.array(terms, dtype=float).reshape(-1, 3),
        np.array(warps, dtype=float).reshape(-1, 2, 7),
    )


def _pack_tables(components: Sequence[Component], layout: Layout) -> tuple[Array, Array]:
    counts = np.array([table.size for table in components[0].tables], dtype=np.int64)
    cells = np.column_stack([np.cumsum(counts) - counts, counts, layout.lower[: counts.size]])
    tables = np.zeros((len(components), counts.sum(), 2))
    for k, component in enumerate(components):
        if counts.size:
            tables[k, :, 0] = np.log(np.concatenate(component.tables))
            tables[k, :, 1] = np.concatenate([np.cumsum(table) for table in component.tables])
    return tables, cells.astype(np.int64)


class Mixture:
    """A normalised distribution over states, in the form that compiled code uses."""

    def __init__(self, packed: Packed) -> None:
        self.packed = packed

    @classmethod
    def of(
        cls,
        components: Sequence[Component],
        weights: Array,
        layout: Layout,
        tail_share: float = TAIL_SHARE,
        tail_dof: float = TAIL_DOF,
    ) -> "Mixture":
        """Mix components. Each gives `tail_share` of its mass to a wider, heavier copy."""
        weights = weights / weights.sum()
        laws = [_head(component, layout, tail_share, tail_dof) for component in components]
        heads = np.column_stack([np.log(weights), np.cumsum(weights), laws])
        coordinates = np.array([_coordinates(component) for component in components])
        arrays = heads, coordinates, *_pack_rows(components), *_pack_tables(components, layout)
        return cls(Packed(*map(np.ascontiguousarray, (*arrays, layout.whitened.astype(float)))))

    @classmethod
    def single(cls, component: Component, layout: Layout, tail_share: float = 1e-9) -> "Mixture":
        """Return one component, by default all but without its heavy copy."""
        return cls.of([component], np.ones(1), layout, tail_share)

    @property
    def weights(self) -> Array:
        """The components' weights."""
        return np.exp(self.packed.heads[:, LOG_WEIGHT])

    @property
    def cost(self) -> float:
        """Rough nanoseconds for one draw with its density."""
        packed, (count, size) = self.packed, self.packed.coordinates.shape[:2]
        linked = max(int(self._shortcut.linked[:, 0].sum()), count * len(packed.cells))
        rows = count * (size + 16 - 2.4 * len(packed.cells)) + 3 * linked
        return 3 * rows + 0.3 * packed.linear.size + 3 * len(packed.terms) + 25 * len(packed.warps)

    @cached_property
    def follows_tables(self) -> bool:
        """Whether any other coordinate depends on the tables."""
        packed, n_tables = self.packed, len(self.packed.cells)
        size, spans = packed.spans.shape[1], packed.spans.reshape(-1, packed.spans.shape[2])
        features = packed.terms[:, :2]
        if not n_tables or ((features < 2 * size) & (features % size < n_tables)).any():
            return bool(n_tables)
        rows = spans[spans[:, LINEAR] < spans[:, END_LINEAR]][:, [LINEAR, END_LINEAR]]
        return any(packed.linear[start:end][:n_tables].any() for start, end in rows)

    @cached_property
    def _shortcut(self) -> Shortcut:
        return find_shortcut(self.packed)

    def scratch(self) -> Scratch:
        """Return working space for one thread."""
        return make_scratch(self._shortcut)

    def _slices(self, n: int) -> list[slice]:
        step = max(1, int(_SLICE_WORK / self.cost))
        return [slice(start, start + step) for start in range(0, n, step)]

    def draw(self, rng: np.random.Generator, n: int) -> Array:
        """Return `n` states."""
        states, scratch = np.empty((n, self.packed.coordinates.shape[1])), self.scratch()
        for rows in self._slices(n):
            draw_many(self.packed, scratch, rng, states[rows])
        return states

    def log_parts(self, states: Array) -> Array:
        """Return log(weight x density) for each state and component."""
        states = np.ascontiguousarray(states, dtype=float)
        parts = np.empty((len(states), len(self.packed.heads)))

        def fill(rows: slice) -> None:
            log_parts_many(self.packed, self.scratch(), states[rows], parts[rows])

        in_parallel(fill, self._slices(len(states)))
        return parts

    def in_bulk(self, states: Array) -> Array:
        """Say which states are within some component's core."""
        inside = np.zeros(len(states), bool)
        if len(states):
            in_bulk_many(self.packed, self.scratch(), np.ascontiguousarray(states), inside)
        return inside

    def fisher_divergences(self, states: Array, gradients: Array, first: int) -> Array:
        """Return how far from a unit normal the target is at each state, for a single component."""
        residuals = gradients.copy()
        residuals_many(self.packed, self.scratch(), states.copy(), residuals, first)
        with np.errstate(all="ignore"):
            return np.fmin(np.einsum("ij,ij->i", residuals, residuals), 1e300)

    def logpdf(self, states: Array) -> Array:
        """Return the log density of each state."""
        return log_sum(self.log_parts(states))
