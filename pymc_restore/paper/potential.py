"""A potential of the user's, whose gradient is a diffusion's drift."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.errors import RestoreError, check_number
from pymc_restore.jit.callback import run_compiled
from pymc_restore.model.code.graph import FlatFunction
from pymc_restore.model.target import Target
from pymc_restore.paper.bounds import supremum
from pymc_restore.paper.calls import apply_to_rows
from pymc_restore.paper.smoothness import find_flaw
from pymc_restore.paper.transitions import (
    DRIFT,
    LAPLACIAN,
    ROUNDING,
    SLOPE_SQUARED,
    STIFFNESS_SQUARED,
    VALUE,
)

UNBOUNDED = (np.inf, np.inf)

_EXACT_REACH = 0.5  # of the drift over a piece of path, so that most proposals are accepted
# A step of e / stiffness errs by about e^2 / 4. With e = 0.5 n^(-1/4) that is a sixteenth of the
# relative error of n draws.
_STEP_SCALE = 0.5
_LEAST_STIFFNESS = 1.0  # so that a potential that is flat at the draws is still followed


@dataclass(frozen=True)
class Potential:
    """A compiled potential and how to follow it. The fields are those of `Diffusion`."""

    function: FlatFunction
    bounds: tuple[float, float]
    step: float = 0.0
    stiffness: float = np.inf

    @property
    def exact(self) -> bool:
        """Whether its diffusion is simulated without error."""
        return self.bounds != UNBOUNDED

    def terms(self, states: Array) -> Array:
        """Return a row for each state, with the columns that `transitions` names."""
        states = np.ascontiguousarray(states, dtype=float)
        terms = np.empty((len(states), DRIFT + states.shape[1]))
        run_compiled(apply_to_rows, self.function.pointer(), states, terms)
        return terms

    def out_of_bounds(self, target: Target, state: Array) -> RestoreError:
        """Return the error for a state at which the bounds fail."""
        value, squared, laplacian = self.terms(state[None])[0, [VALUE, SLOPE_SQUARED, LAPLACIAN]]
        slope = np.sqrt(squared)
        return RestoreError(
            f"`potential_bounds` {self.bounds} do not hold at {target.layout.describe(state)}: the "
            f"potential is {value:.6g}, its gradient has length {slope:.6g}, and its Laplacian is "
            f"{laplacian:.6g}. Raise the bounds, or write it so that it cannot overflow. If it "
            "has none, `sample_diffusion` can discretise it without them."
        )


def read_bounds(drift: Any, potential: Any, bounds: Any) -> tuple[float, float]:
    """Check the arguments that describe the drift, and return the potential's bounds."""
    if potential is None and bounds is not None:
        raise ValueError("`potential_bounds` have no meaning without a `potential`.")
    if potential is not None and not callable(potential):
        raise TypeError(f"`potential` must be a function of the vector Y, not {potential!r}.")
    if check_number("drift", drift, positive=False) and potential is not None:
        raise ValueError(
            "Give `drift` or `potential`, not both. A linear drift is the potential's term "
            "drift * (y**2).sum() / 2."
        )
    if bounds is None:
        return UNBOUNDED
    if not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2:
        raise TypeError(
            "`potential_bounds` must be two numbers: the largest length of the potential's "
            f"gradient, and the largest absolute value of its Laplacian. Got {bounds!r}."
        )
    slope = check_number("potential_bounds[0]", bounds[0])
    return slope, 0.0 if bounds[1] == 0 else check_number("potential_bounds[1]", bounds[1])


def require_smooth_potential(
    potential: Potential, target: Target, states: Array, weights: Array
) -> None:
    """Raise unless the potential has second derivatives at weighted draws of the posterior."""
    broken = weights * ~np.isfinite(potential.terms(states)).all(axis=1)
    if broken.sum() > 1 / len(states):
        place = states[broken.argmax()]
    elif flaw := find_flaw(target, lambda x: potential.terms(x)[:, VALUE], states, weights):
        place = flaw.start
    else:
        return
    raise RestoreError(
        f"`potential` has a kink, a step or no finite derivatives at "
        f"{target.layout.describe(place)}, and the regeneration rate needs its Laplacian "
        "everywhere. Smooth it, for instance with sqrt(1 + y**2) in place of abs(y)."
    )


def with_exact_steps(
    potential: Potential, target: Target, candidates: Array, rng: np.random.Generator
) -> Potential:
    """Search for a place where the bounds fail, and choose the longest piece of path."""
    slope, laplacian = potential.bounds

    def excess(states: Array) -> Array:
        terms = potential.terms(states)
        return np.maximum(
            np.sqrt(terms[:, SLOPE_SQUARED]) - ROUNDING * slope,
            np.abs(terms[:, LAPLACIAN]) - ROUNDING * laplacian,
        )

    largest, where = supremum(excess, candidates, 0, rng)
    if largest > 0:
        raise potential.out_of_bounds(target, where)
    step = min(_EXACT_REACH**2 / (slope**2 * candidates.shape[1]), 1 / (slope**2 / 2 + laplacian))
    return replace(potential, step=step)


def with_short_steps(potential: Potential, states: Array, weights: Array, n: int) -> Potential:
    """Choose a step whose error `n` draws could not show, from weighted posterior draws."""
    squares = np.nan_to_num(potential.terms(states)[:, STIFFNESS_SQUARED], posinf=0.0)
    stiffness = max(float(np.sqrt(weights @ squares)), _LEAST_STIFFNESS)
    return replace(potential, step=_STEP_SCALE * n**-0.25 / stiffness, stiffness=stiffness)
