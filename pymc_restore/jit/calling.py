"""Call compiled code that takes a density, from Python."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout
from pymc_restore.core.meter import Meter
from pymc_restore.errors import RestoreError
from pymc_restore.jit.callback import run_compiled
from pymc_restore.jit.density import Density, InfiniteDensity, Pointer, evaluate_many


def run_with_density(layout: Layout, density: Density, function: Callable, *args: Any) -> Any:
    """Call compiled code that uses a density, and explain that density's errors."""
    try:
        return run_compiled(function, *args, quota=density.quota)
    except InfiniteDensity:
        raise infinite_density(layout, density.failed) from None


def infinite_density(layout: Layout, state: Array) -> RestoreError:
    """Return the error for a density of +inf where the posterior has mass."""
    return RestoreError(
        f"The log density is +inf at {layout.describe(state)}, so the posterior cannot be "
        "normalised. Look for a division by zero or a scale that reaches zero, and bound it."
    )


def evaluate(
    layout: Layout,
    density: Density,
    states: Array,
    gradients: Array | None = None,
    step: int = 4096,
) -> Array:
    """Evaluate a density at many states, returning to Python after every `step` of them."""
    states = np.ascontiguousarray(states, dtype=float)
    values = np.empty(len(states))
    for start in range(0, len(states), step):
        rows = slice(start, start + step)
        wanted = np.empty((0, 0)) if gradients is None else gradients[rows]
        run_with_density(
            layout, density, evaluate_many, density, states[rows], values[rows], wanted
        )
    return values


def make_density(layout: Layout, value: Any, gradient: Any, flat: Array) -> Density:
    """Allocate the buffers through which compiled code calls a function of the flat vector."""
    return Density(
        value.pointer(),
        gradient.pointer() if gradient else Pointer(0, 0, np.zeros(1, np.int64)),
        layout.order,
        np.array([layout.lower, layout.upper, layout.limit]),
        layout.n_tables,
        layout.n_discrete,
        flat.copy(),
        np.zeros(3 + layout.flat_size),
        np.zeros(3, np.int64),
        np.zeros(layout.size),
        np.zeros(1, np.bool_),
        Meter().quota,
        np.empty(0),
        np.empty(0, np.int64),
        np.empty(0),
        flat.copy(),
    )
