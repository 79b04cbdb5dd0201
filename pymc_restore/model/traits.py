"""The features of a model that advice depends on."""

from collections.abc import Collection
from typing import Any

from pytensor.graph.traversal import ancestors

from pymc_restore.core.protocols import Coordinates
from pymc_restore.flags import Traits
from pymc_restore.model.checks import is_proper, kind_of

# Families that can be written as a scale times a fixed law, and the scale's place in their inputs.
_SCALES = {
    **dict.fromkeys(
        (
            *("NormalRV", "StudentTRV", "LaplaceRV", "CauchyRV", "LogisticRV", "GumbelRV"),
            *("HalfNormalRV", "HalfStudentTRV", "HalfCauchyRV", "LogNormalRV", "ExponentialRV"),
            *("MvNormalRV", "MvStudentTRV"),
        ),
        -1,
    ),
    **dict.fromkeys(("ZeroSumNormalRV", "CARRV", "ICARRV"), -2),
    "AutoRegressiveRV": 1,
}
_INNOVATIONS = 1  # the input of a random walk that is the distribution of its steps


def _has_unknown_scale(rv: Any, free: Collection[Any], known: Collection[Any]) -> bool:
    if kind_of(rv) == "RandomWalkRV":
        return _has_unknown_scale(rv.owner.inputs[_INNOVATIONS], free, known)
    if kind_of(rv) not in _SCALES:
        return False
    scale = rv.owner.inputs[_SCALES[kind_of(rv)]]
    return any(x in free for x in ancestors([scale], blockers=known))


def model_traits(model: Any, whitening: Coordinates | None = None) -> Traits:
    """Name the free variables that are centred on an unknown scale, and the improper ones.

    It makes no difference whether those in a `whitening` are centred.
    """
    free, known = model.free_RVs, set(model.basic_RVs)
    places = whitening.layout.places.items() if whitening else ()
    whitened = {
        name for name, columns in places if whitening and whitening.layout.whitened[columns].all()
    }
    plain = (rv for rv in free if model.rvs_to_values[rv].name not in whitened)
    return Traits(
        centred=tuple(rv.name for rv in plain if _has_unknown_scale(rv, free, known)),
        improper=tuple(rv.name for rv in free if not is_proper(rv)),
    )


def centred_icars(model: Any) -> tuple[str, ...]:
    """Name the `ICAR` variables whose sigma is unknown, since PyMC's density then lacks a term."""
    icars = (rv for rv in model.basic_RVs if kind_of(rv) == "ICARRV")
    return tuple(x.name for x in icars if _has_unknown_scale(x, model.free_RVs, model.basic_RVs))
