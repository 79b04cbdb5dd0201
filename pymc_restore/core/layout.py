"""Where each of a model's values sits in a flat vector."""

import copy
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_restore.core.arrays import Array

LARGEST_TABLE = 256
# A logistic transform rounds onto its bound soon after this, so beyond it a NaN or an infinite
# density says nothing about the model.
_LOG_LIMIT = 30.0
MOST_LOG = 240.0
_PLAIN_LIMIT = 1e30


@dataclass(frozen=True)
class Variable:
    """One value variable. `lower` and `upper` bound it on the transformed scale."""

    name: str
    shape: tuple[int, ...]
    dtype: str
    transformed: bool = False
    lower: float | Array = -math.inf
    upper: float | Array = math.inf
    interval: bool = False  # its transform is that of a bounded variable
    logs: bool | Array = False  # which elements the transform exponentiates

    @property
    def size(self) -> int:
        """Number of elements."""
        return math.prod(self.shape)

    @property
    def discrete(self) -> bool:
        """Whether the values are integers."""
        return np.dtype(self.dtype).kind != "f"


class Layout:
    """Two orders of the same numbers.

    A *flat* vector holds every value variable, in the model's order. A *state* holds the sampled
    ones only: integers with a short range ("tables"), then other integers, then reals. Those other
    integers are carried as reals that round to them, which leaves every integral unchanged.

    Reals are ordered by the size of their variable. Mu conditions each coordinate on earlier
    ones, and small variables tend to govern large ones.

    Where the variables that are not sampled were summed out, `complete` draws them into flat
    vectors.
    """

    whitened: Array = np.empty(0, bool)  # a mask of the state, if any latents are

    def __init__(
        self,
        variables: Sequence[Variable],
        sampled: Collection[str] = (),
        complete: Callable[[Array], Array] | None = None,
    ) -> None:
        self.complete = complete
        self.variables = tuple(variables)
        self.sampled = tuple(v for v in variables if not sampled or v.name in sampled)
        ends = np.cumsum([v.size for v in variables]).tolist()
        self.slices = {v.name: slice(end - v.size, end) for v, end in zip(variables, ends)}
        self.flat_size: int = ends[-1]

        def spread(values: list) -> Array:
            parts = [np.broadcast_to(x, v.shape).ravel() for x, v in zip(values, variables)]
            return np.concatenate(parts)

        lower = spread([v.lower for v in variables]).astype(float)
        upper = spread([v.upper for v in variables]).astype(float)
        discrete = spread([v.discrete for v in variables])
        kind = np.where(discrete, upper - lower >= LARGEST_TABLE, 2)
        order = np.lexsort((spread([v.size for v in variables]), kind))
        names = {v.name for v in self.sampled}
        self.order: Array = order[spread([v.name in names for v in variables])[order]]
        self.size: int = self.order.size
        self.n_tables = int((kind[self.order] == 0).sum())
        self.n_discrete = int((kind[self.order] < 2).sum())
        self.lower, self.upper = lower[self.order], upper[self.order]
        self.flat_limit = np.where(spread([v.logs for v in variables]), _LOG_LIMIT, _PLAIN_LIMIT)
        self.limit = self.flat_limit[self.order]

    @property
    def reach(self) -> Array:
        """The size of each coordinate beyond which the optimiser has run away."""
        return np.maximum(self.limit, _PLAIN_LIMIT)

    @property
    def angles(self) -> Array:
        """Which coordinates are angles, whose two bounds are one place."""
        return (self.lower == -math.pi) & (self.upper == math.pi)

    def allow(self, draws: Array, initial: Array) -> None:
        """Raise the limits of coordinates whose prior `draws` are far out, as in extreme units.

        A vague prior's median can be far out too, so a log's `initial` value must agree.
        """
        sizes, middle = np.median(np.abs(draws), axis=0), np.abs(np.median(draws, axis=0))
        logs = _LOG_LIMIT * np.ceil(2 * np.minimum(middle, np.abs(initial)) / _LOG_LIMIT)
        wanted = np.where(self.limit < _PLAIN_LIMIT, np.minimum(logs, MOST_LOG), 1e3 * sizes)
        self.limit[:] = np.maximum(self.limit, np.nan_to_num(wanted, posinf=0))
        self.flat_limit[self.order] = self.limit

    def with_whitened(self, latents: Array) -> "Layout":
        """Return a layout in which some coordinates, given as a mask, are whitened."""
        layout = copy.copy(self)
        layout.whitened = latents
        return layout

    def without(self, dropped: Array) -> "Layout":
        """Return a layout whose states lack some coordinates, given as a mask."""
        part = copy.copy(self)
        for name in ("order", "lower", "upper", "limit"):
            setattr(part, name, getattr(self, name)[~dropped])
        part.whitened = Layout.whitened
        part.size, kept = part.order.size, np.cumsum(~dropped) - 1
        part.n_tables = int((~dropped[: self.n_tables]).sum())
        part.n_discrete = int((~dropped[: self.n_discrete]).sum())
        part.sampled = tuple(v for v in self.sampled if not dropped[self.places[v.name]].all())
        whole = {v.name: self.places[v.name] for v in part.sampled}
        part.places = {
            name: kept[columns[~dropped[columns]] if dropped[columns].any() else columns]
            for name, columns in whole.items()
        }
        return part

    @property
    def signature(self) -> list:
        """Names and shapes of the sampled variables, in a form that JSON keeps."""
        return [[v.name, list(v.shape), v.discrete] for v in self.sampled]

    @cached_property
    def places(self) -> dict[str, Array]:
        """Where the elements of each sampled variable are in a state."""
        flat = np.zeros(self.flat_size, int)
        flat[self.order] = np.arange(self.size)
        return {v.name: flat[self.slices[v.name]].reshape(v.shape) for v in self.sampled}

    @cached_property
    def lines(self) -> Array:
        """The first coordinate and the length of each row of integers, along its last axis."""
        integers = (
            self.places[v.name] for v in self.sampled if v.discrete and v.shape and v.shape[-1] > 1
        )
        rows = [
            row for x in integers for row in x.reshape(-1, x.shape[-1]) if (np.diff(row) == 1).all()
        ]
        return np.array([(row[0], row.size) for row in rows], np.int64).reshape(-1, 2)

    def labels(self) -> list[str]:
        """Name each coordinate of a state."""
        flat = [
            v.name + (str(list(index)) if index else "")
            for v in self.variables
            for index in np.ndindex(v.shape)
        ]
        return [flat[i] for i in self.order]

    def describe(self, state: Array, most: int = 6) -> str:
        """Write a state for an error message."""
        pairs = [f"{name}={value:.6g}" for name, value in zip(self.labels(), state)]
        return ", ".join(pairs[:most] + ["..."] * (len(pairs) > most))

    def flatten(self, point: Mapping[str, Array]) -> Array:
        """Turn a PyMC point into a flat vector."""
        return np.concatenate([np.ravel(point[v.name]) for v in self.variables], dtype=float)

    def to_flat(self, states: Array, context: Array | float = 0.0) -> Array:
        """Turn states into flat vectors. `context` supplies the variables that are not sampled."""
        flat = np.empty((*states.shape[:-1], self.flat_size))
        flat[...] = context
        flat[..., self.order] = states
        if self.n_discrete:
            flat[..., self.order[: self.n_discrete]] = np.rint(states[..., : self.n_discrete])
        return flat

    def completed(self, flat: Array) -> Array:
        """Return flat vectors with any variables that were summed out."""
        return self.complete(flat) if self.complete else flat

    def to_point(self, flat: Array) -> dict[str, Array]:
        """Turn flat vectors into a PyMC point, keeping any leading axes."""
        return {
            v.name: flat[..., self.slices[v.name]]
            .reshape(flat.shape[:-1] + v.shape)
            .astype(v.dtype)
            for v in self.variables
        }

    def to_states(self, flat: Array, rng: np.random.Generator) -> Array:
        """Turn flat vectors into states, spreading each wide integer over its unit cell."""
        states = np.ascontiguousarray(flat[..., self.order], dtype=float)
        if self.n_discrete > self.n_tables:
            cells = states[..., self.n_tables : self.n_discrete]
            cells += rng.uniform(-0.5, 0.5, cells.shape)
        return states
