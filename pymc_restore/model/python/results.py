"""What a user's function returned, as floats."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pymc_restore.core.arrays import Array

Shapes = dict[str, tuple[int, ...]]


class WrongResult(TypeError, ValueError):
    """A function returned what it may not. No overflow excuses that."""


# No size of a parameter causes these, so they are never taken for overflow.
BUGS = NameError, AttributeError, ImportError, SyntaxError, WrongResult


def name_of(function: Callable) -> str:
    """Name a function in a message."""
    return f"`{getattr(function, '__name__', repr(function))}`"


def checked(result: Any, shape: tuple[int, ...] | None, source: Callable, wanted: str) -> Array:
    """Return a result as floats, or say how it differs from what is `wanted`."""
    start = f"{name_of(source)} must return {wanted}"
    if np.ma.isMaskedArray(result) and np.ma.is_masked(result):
        raise WrongResult(
            f"{start}, but it returned a masked value. Fill the mask, with `np.ma.filled(value, "
            "-np.inf)` if it means that the likelihood is zero."
        )
    try:
        array = np.asarray(result)
    except ValueError:  # a ragged list
        array = np.asarray(None)
    if array.dtype.kind not in ("biuf" if shape is None else "iuf"):
        raise WrongResult(f"{start}, but it returned {result!r:.80}.")
    if shape is not None and array.shape != shape:
        hint = " Sum the terms, or return other values as `(value, dict)`."
        raise WrongResult(
            f"{start}, of shape {shape}, but it returned shape {array.shape}."
            + hint * (array.ndim > len(shape))
        )
    return array.astype(float)


def with_derived(result: Any, rows: tuple[int, ...], source: Callable) -> tuple[Array, Shapes]:
    """Join a log likelihood and any derived values along a last axis, and give their shapes.

    `rows` is the length of a batch, or empty for a single call.
    """
    derived: Mapping = {}
    if isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], Mapping):
        result, derived = result
    wanted = "one log likelihood for each row" if rows else "a log likelihood"
    columns, shapes = [checked(result, rows, source, wanted)[..., None]], {}
    for name in sorted(derived, key=str):
        wanted = f"numbers as the derived value {name!r}{', one for each row' * bool(rows)}"
        array = checked(derived[name], None, source, wanted)
        shapes[str(name)] = array.shape[len(rows) :]
        columns.append(checked(array, rows + shapes[str(name)], source, wanted).reshape(*rows, -1))
    return np.concatenate(columns, axis=-1), shapes
