"""The call of `pm.sample` that is using a step. PyMC does not tell a step of it."""

import sys
from typing import Any, NamedTuple

from pymc.model import Model


class Caller(NamedTuple):
    """A model, and an object that is new for each call of `pm.sample`, or None outside one."""

    model: Any
    call: Any = None


def find_caller() -> Caller:
    """Look for `pm.sample` among the callers, and else for a `with` block."""
    frame: Any = sys._getframe()
    while frame := frame.f_back:
        module, function = frame.f_globals.get("__name__"), frame.f_code.co_name
        if (module, function) == ("pymc.sampling.mcmc", "sample"):
            names = frame.f_locals
            if hasattr(names.get("model"), "value_vars"):
                return Caller(names["model"], names.get("rngs", object()))
    return Caller(Model.get_context(error_if_none=False))
