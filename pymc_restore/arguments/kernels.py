"""PyMC's proposal classes and step methods as local kernels."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pymc.step_methods import metropolis
from pymc.step_methods.arraystep import PopulationArrayStepShared
from pymc.step_methods.compound import BlockedStep, CompoundStep, flatten_steps

from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout
from pymc_restore.errors import check_number
from pymc_restore.kernels import kernel as kinds
from pymc_restore.kernels.kernel import LocalKernel

_FAMILIES = {
    metropolis.NormalProposal: kinds.NORMAL,
    metropolis.UniformProposal: kinds.UNIFORM,
    metropolis.CauchyProposal: kinds.CAUCHY,
    metropolis.LaplaceProposal: kinds.LAPLACE,
    metropolis.MultivariateNormalProposal: kinds.CORRELATED,
}
_TUNING_MOVES = 800


class _Increments:
    """Draws of a proposal object, placed in the flat vector."""

    def __init__(self, proposal: Callable, layout: Layout) -> None:
        self._proposal, self._places = proposal, np.sort(layout.order)
        if not callable(proposal) or "rng" not in inspect.signature(proposal).parameters:
            raise TypeError(
                "`proposal_dist(S)` must return an object that can be called as "
                "`proposal(rng=rng)`, like PyMC's proposal classes."
            )
        self(np.zeros(layout.flat_size), np.random.default_rng(0))

    def __call__(self, flat: Array, rng: np.random.Generator) -> Array:
        draw = np.ravel(self._proposal(rng=rng))
        if draw.size != self._places.size:
            raise ValueError(
                f"`proposal_dist` drew {draw.size} numbers, but the step samples "
                f"{self._places.size}."
            )
        flat[self._places] = draw
        return flat


def _checked_spread(spread: Any, size: int, matrix: bool) -> Array:
    if spread is None:
        return np.eye(size) if matrix else np.ones(size)
    try:
        spread = np.asarray(spread, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"`S` must be a number, a vector or a matrix, not {spread!r}.") from None
    spread = np.full(size, spread) if spread.ndim == 0 else spread
    if spread.shape not in ((size,), (size, size)):
        raise ValueError(
            f"`S` has shape {spread.shape}, but the step samples {size} numbers: "
            f"give a number, a vector of {size} scales or a {size} x {size} covariance matrix."
        )
    positive = spread if spread.ndim == 1 else np.linalg.eigvalsh(np.nan_to_num(spread))
    if not (np.isfinite(spread).all() and (positive > 0).all()):
        raise ValueError("`S` must hold positive scales, or be a positive definite matrix.")
    return np.diag(spread) if matrix and spread.ndim == 1 else spread


def is_compiled_proposal(proposal_dist: Any) -> bool:
    """Whether the compiled loop draws this proposal's increments itself."""
    return any(proposal_dist is known for known in (None, *_FAMILIES))


def proposal_kernel(proposal_dist: Any, spread: Any, scaling: Any, layout: Layout) -> LocalKernel:
    """Return the Metropolis kernel that `pm.Metropolis` would build from these arguments."""
    if proposal_dist is not None and not (
        callable(proposal_dist) and not isinstance(proposal_dist, metropolis.Proposal)
    ):
        raise TypeError(
            "`proposal_dist` must be a class such as pm.step_methods.NormalProposal, not "
            f"{proposal_dist!r}. Pass its scales as `S`."
        )
    family = _FAMILIES.get(proposal_dist, kinds.CUSTOM)
    spread = _checked_spread(spread, layout.size, matrix=family == kinds.CORRELATED)
    if proposal_dist is None:
        family = kinds.NORMAL if spread.ndim == 1 else kinds.CORRELATED
    step = None if scaling is None else check_number("scaling", scaling)
    if proposal_dist is not None and family == kinds.CUSTOM:
        increments = _Increments(proposal_dist(spread), layout)
        return LocalKernel(kinds.PROPOSAL, step, family=family, python=increments)
    if spread.ndim == 2 and family != kinds.CORRELATED:
        raise ValueError(
            "A matrix `S` needs pm.step_methods.MultivariateNormalProposal. Pass a vector of "
            "scales."
        )
    rows = np.argsort(np.argsort(layout.order))
    spread = np.linalg.cholesky(spread)[rows] if spread.ndim == 2 else spread[rows][None]
    return LocalKernel(kinds.PROPOSAL, step, family=family, spread=np.ascontiguousarray(spread))


class Steps:
    """A sweep of PyMC step methods over a flat vector."""

    def __init__(self, local: Any, layout: Layout, values: Sequence[Any]) -> None:
        steps = list(local) if isinstance(local, list | tuple) else [local]
        if not steps or not all(isinstance(s, BlockedStep | CompoundStep) for s in steps):
            raise TypeError(
                "`local` must be a step method such as pm.Metropolis(), or a list of them, not "
                f"{local!r}."
            )
        self.steps = [step for group in steps for step in flatten_steps(group)]
        self.layout = layout
        sampled = {variable.name for variable in layout.sampled}
        for step in self.steps:
            name = type(step).__name__
            if isinstance(step, PopulationArrayStepShared | metropolis.DEMetropolisZ) or hasattr(
                step, "plan"
            ):
                raise ValueError(
                    f"{name} cannot be a local kernel: its moves depend on earlier draws or on "
                    "other chains, so tours would not be independent. Use pm.Metropolis, "
                    "pm.Slice or pm.NUTS."
                )
            if foreign := [x.name for x in step.vars if x not in values or x.name not in sampled]:
                raise ValueError(
                    f"The local step {name} moves {foreign}, which this RestoreStep does not "
                    "sample. Build both in the same model, and for the same variables."
                )
        self._tunable = [step for step in self.steps if getattr(step, "tune", False)]

    def __call__(self, flat: Array, rng: np.random.Generator) -> Array:
        """Make one sweep, which depends on nothing but the arguments once tuning is over."""
        point = self.layout.to_point(flat)
        for step in self.steps[:: 1 if rng.random() < 0.5 else -1]:
            step.rng = rng
            if hasattr(step, "potential"):
                step.potential.rng = rng
            for order in ("enum_dims", "order", "dimcats"):  # the steps shuffle these in place
                if getattr(step, "shuffle_dims", True) and hasattr(step, order):
                    getattr(step, order).sort()
            point, _ = step.step(point)
        return self.layout.flatten(point)

    def tune(self, flat: Array, rng: np.random.Generator) -> None:
        """Let the steps tune themselves from a point, and freeze them."""
        for step in self._tunable:
            step.tune = True
        for _ in range(_TUNING_MOVES if self._tunable else 0):
            flat = self(flat, rng)
        for step in self.steps:
            step.stop_tuning()
