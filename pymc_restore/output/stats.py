"""The sampler stats: their names, their format version, and how they are read back."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_restore._jit import Array
from pymc_restore.process.tallies import DRAW

FORMAT = 1
PREFIX = "restore_"
UNNORMALISED = "unnormalised_"  # followed by a variable's name; a stat can only hold a number

_ZARR_PREFIX = re.compile(r"^sampler_\d+__")
DRAW_NAMES = tuple(PREFIX + name for name in DRAW.names or ())


def constant_stats(log_c: float, flags: int, unnormalised: Sequence[str]) -> dict[str, Any]:
    """Return the stats that are the same for every draw."""
    stats = {"format": FORMAT, "flags": int(flags), "log_c": float(log_c)}
    stats |= {UNNORMALISED + name: True for name in unnormalised}
    return {PREFIX + name: value for name, value in stats.items()}


def stored_type(constant: Any) -> type:
    """Return the NumPy type in which a constant stat is kept."""
    return {int: np.int16, float: np.float64, bool: np.bool_}[type(constant)]


def all_stats(draws: Array, constants: dict[str, Any]) -> dict[str, Array]:
    """Return every stat for an array of draw records."""
    stats = {name: draws[name.removeprefix(PREFIX)] for name in DRAW_NAMES}
    return stats | {
        name: np.full(draws.shape, value, stored_type(value)) for name, value in constants.items()
    }


def short_name(stored: str) -> str | None:
    """Return a stored stat's name without its prefixes, or None if it is not one of ours."""
    name = _ZARR_PREFIX.sub("", stored)
    return name.removeprefix(PREFIX) if name.startswith(PREFIX) else None
