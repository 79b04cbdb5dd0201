"""Digests of the settings that are not plain numbers, to tell whether a call has changed them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pymc.step_methods.compound import flatten_steps

from pymc_restore.arguments.kernels import is_compiled_proposal, proposal_kernel
from pymc_restore.arguments.settings import Settings
from pymc_restore.core.layout import Layout
from pymc_restore.model.identity import digest


def _start_points(points: Any) -> str:
    def one(point: Mapping) -> str:
        values = {getattr(key, "name", key): x for key, x in point.items()}
        parts = [(name, values[name]) for name in sorted(values)]
        return digest(*(digest(k, x.eval() if hasattr(x, "eval") else x) for k, x in parts))

    return digest(*map(one, [points] if isinstance(points, Mapping) else points))


def _proposal(proposal_dist: Any, spread: Any, layout: Layout) -> str:
    """Know a class by its name, and one of the user's by what it draws too."""
    name = getattr(proposal_dist, "__name__", type(proposal_dist).__name__)
    if is_compiled_proposal(proposal_dist):
        return digest(name)
    increments: Any = proposal_kernel(proposal_dist, spread, None, layout).python
    one, other = (
        increments(np.zeros(layout.flat_size), np.random.default_rng(0)) for _ in range(2)
    )
    return digest(name, one.astype("f4")) if np.array_equal(one, other) else digest(name)


def _steps(local: Any) -> str:
    """Steps tune themselves in place, so only their kinds and variables stay the same."""
    groups = local if isinstance(local, list | tuple) else [local]
    steps = [step for group in groups for step in flatten_steps(group)]
    return digest(*(f"{type(s).__name__}{[x.name for x in s.vars]}" for s in steps))


def setting_digests(settings: Settings, layout: Layout, model: Any) -> dict[str, str]:
    """Digest the settings that were given, which must have passed their checks."""
    digests = {}
    if settings.start_points is not None:
        digests["start_points"] = _start_points(settings.start_points)
    if settings.S is not None:
        digests["S"] = digest(np.asarray(settings.S, dtype=float))
    if settings.proposal_dist is not None:
        digests["proposal_dist"] = _proposal(settings.proposal_dist, settings.S, layout)
    if settings.local is not None:
        digests["local"] = _steps(settings.local)
    if isinstance(settings.regeneration, Mapping):
        posterior = settings.regeneration["posterior"]
        digests["regeneration"] = digest(*(posterior[rv.name].values for rv in model.free_RVs))
    return digests
