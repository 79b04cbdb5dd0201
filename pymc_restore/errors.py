"""The package's error and warning, and the checks of plain arguments."""

import math
import numbers
import os
import sys
import warnings
from typing import Any


class RestoreError(RuntimeError):
    """The model or the settings do not allow a correct run."""


class RestoreWarning(UserWarning):
    """A result may be wrong, or less precise than its error bar says."""


class WrongPlan(RestoreError, ValueError):
    """A `plan` does not suit the model that it was given with."""


class BeyondTable(IndexError):
    """An index that depends on unknowns is beyond its table, so the density is zero."""


class CallFailed(Exception):
    """Unwinds compiled code after a callback failed. No user sees it, but the real error."""


def warn(message: str) -> None:
    """Warn from the first frame outside this package."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_code.co_filename.startswith(os.path.dirname(__file__)):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, RestoreWarning, stacklevel=level)


def check_count(name: str, value: Any, minimum: int = 1) -> int:
    """Return `value` if it is a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` must be an integer, not {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"`{name}` must be at least {minimum}, not {value}.")
    return int(value)


def check_number(name: str, value: Any, *, positive: bool = True) -> float:
    """Return `value` if it is a finite number, and by default a positive one."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"`{name}` must be a number, not {value!r}.")
    if not math.isfinite(value) or (positive and value <= 0):
        kind = "positive and finite" if positive else "finite"
        raise ValueError(f"`{name}` must be {kind}, not {value}.")
    return float(value)


def check_flag(name: str, value: Any) -> bool:
    """Return `value` if it is True or False."""
    if value not in (True, False):
        raise TypeError(f"`{name}` must be True or False, not {value!r}.")
    return bool(value)
