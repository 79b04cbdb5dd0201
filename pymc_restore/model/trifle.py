"""A target that takes no time to build, for a process that only compiles the sampler."""

import pymc as pm
import pytensor

from pymc_restore.model.code.graph import python_mode
from pymc_restore.model.target import Target


def trifle() -> Target:
    """Return a flat density of one unknown. From then on, this process compiles no C."""
    pytensor.config.cxx = ""
    with pm.Model() as model:
        pm.Flat("x")
    return Target(model, {"mode": python_mode()})
