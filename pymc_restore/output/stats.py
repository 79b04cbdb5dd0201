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
    stats: dict[str, Any] = {
        "format": np.int16(FORMAT),
        "flags": np.int16(flags),
        "log_c": np.float64(log_c),
    }
    stats |= {UNNORMALISED + name: np.True_ for name in unnormalised}
    return {PREFIX + name: value for name, value in stats.items()}


def all_stats(draws: Array, constants: dict[str, Any]) -> dict[str, Array]:
    """Return every stat for an array of draw records."""
    stats = {name: draws[name.removeprefix(PREFIX)] for name in DRAW_NAMES}
    return stats | {name: np.full(draws.shape, value) for name, value in constants.items()}


def short_name(stored: str) -> str | None:
    """Return a stored stat's name without its prefixes, or None if it is not one of ours."""
    name = _ZARR_PREFIX.sub("", stored)
    return name.removeprefix(PREFIX) if name.startswith(PREFIX) else None
