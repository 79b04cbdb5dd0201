"""The sampler stats: their names, their format version, and how they are read back."""

import re
from typing import Any

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.flags import Normalisation, Traits
from pymc_restore.modes.labels import UNLISTED, Labels
from pymc_restore.process.tallies import DRAW

FORMAT = 5
PREFIX = "restore_"

_ZARR_PREFIX = re.compile(r"^sampler_\d+__")
DRAW_NAMES = tuple(PREFIX + name for name in DRAW.names or ())


def storable(name: Any) -> Any:
    """Return a name that ArviZ and netCDF accept. They read a slash as a path."""
    return name.replace("/", "\N{DIVISION SLASH}") if isinstance(name, str) else name


def constant_stats(
    log_c: float,
    flags: int,
    normalisation: Normalisation,
    traits: Traits | None = None,
    tuning_calls: int | None = None,
) -> dict[str, Any]:
    """Return the stats that are the same for every draw."""
    stats: dict[str, Any] = {"format": FORMAT, "flags": int(flags), "log_c": float(log_c)}
    stats |= {} if tuning_calls is None else {"tuning_calls": tuning_calls}
    named = (traits or Traits())._asdict() | vars(normalisation)
    stats |= {
        key: x
        for key in ("log_prior", "prior_se", "rounding", "labellings")
        if (x := float(named.pop(key)))
    }
    stats |= {"needed_calls": int(min(n, 2**62))} if (n := named.pop("needed_calls")) else {}
    stats |= {f"flat_{name}": mark for name, mark in named.pop("flat").items()}
    for trait, names in named.items():  # a stat can only hold a number
        stats |= {f"{trait}_{name}": True for name in names}
    return {PREFIX + storable(name): value for name, value in stats.items()}


def mode_stats(labels: Labels, modes: Array) -> dict[str, Array]:
    """Return the stats of draws that are in some modes."""
    stats = {
        "mode": modes,
        "copy_of": np.append(labels.copy_of, UNLISTED)[modes],
        "modes": np.full(modes.shape, len(labels.copy_of)),
    }
    return {PREFIX + name: x.astype(np.int32) for name, x in stats.items()}


def stored_type(name: str, constant: Any) -> type:
    """Return the NumPy type in which a constant stat is kept."""
    whole = np.int64 if name.endswith("_calls") else np.int16
    return {int: whole, float: np.float64, bool: np.bool_}[type(constant)]


def all_stats(draws: Array, constants: dict[str, Any]) -> dict[str, Array]:
    """Return every stat for an array of draw records."""
    stats = {name: draws[name.removeprefix(PREFIX)] for name in DRAW_NAMES}
    if not np.isnan(draws["logp"]).all():  # PyMC's standard names
        stats |= {"lp": draws["logp"], "diverging": np.diff(draws["divergences"], prepend=0) > 0}
    return stats | {
        name: np.full(draws.shape, value, stored_type(name, value))
        for name, value in constants.items()
    }


def short_name(stored: str) -> str | None:
    """Return a stored stat's name without its prefixes, or None if it is not one of ours."""
    name = _ZARR_PREFIX.sub("", stored)
    return name.removeprefix(PREFIX) if name.startswith(PREFIX) else None
