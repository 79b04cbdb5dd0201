"""Choose a flow's coordinates, its windows, C and the time between draws."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from pymc_restore.core.arrays import Array
from pymc_restore.errors import RestoreError
from pymc_restore.model.target import Target
from pymc_restore.mu.mixture import Mixture
from pymc_restore.mu.source import GivenMu
from pymc_restore.paper.flow_chain import FlowProcess, run_flow
from pymc_restore.paper.flow_window import Flow
from pymc_restore.paper.general_chain import PILOT_DRAWS, spacing
from pymc_restore.paper.learned import Learned
from pymc_restore.paper.smoothness import require_continuous

_MOST_DENSE = 200  # coordinates: a dense factor costs their square at every call
_DRAWS_PER_COORDINATE = 10  # that a dense factor needs
_REFRESH_RATE = 1.0  # without it a bouncy tour can be stuck in a plane
_HALF_WINDOWS = 2.0 ** -np.arange(-1, 20)
_LARGEST_BEND = 1.5  # a normal's log density bends by 1 over a standard deviation each way
_BENT_SHARE = 0.005  # of the mass, which is left to each window's own checks
_OUTSIDE_SHARE = 0.5  # a window may cross the edge of a bounded mu, but not the whole of it
_GRADIENT_PROBES = 200
_GRADIENT_TOLERANCE = 0.02
_KINKED_SHARE = 0.03  # of the probes, which may straddle a kink
_C_RATIOS = (1e-3, 1e5)  # to the default, beyond which a run would not end


def _gradients(target: Target, states: Array) -> Array:
    if not target.enable_gradient():
        raise RestoreError(
            "A flow needs the gradient of the log density, and this model has none that compiles. "
            "Use RestoreStep, which needs no gradient."
        )
    gradients = np.empty(states.shape)
    target.evaluate(states, gradients)
    if not (finite := np.isfinite(gradients).all(axis=1)).all():
        raise RestoreError(
            f"The gradient is NaN or infinite at {target.layout.describe(states[finite.argmin()])}"
            ", where the posterior has mass. The unused branch of a `switch` is a common cause. "
            "Rewrite that term, or use RestoreStep."
        )
    return gradients


def _coordinates(gradients: Array) -> tuple[Array, Array]:
    """Return a scale and a factor that give the gradient unit covariance.

    Unlike the posterior's covariance, that reflects the modes' widths and not their distances.
    """
    n, size = gradients.shape
    scale = 1 / np.sqrt(np.mean(gradients**2, axis=0))
    if size > _MOST_DENSE or len(np.unique(gradients, axis=0)) < _DRAWS_PER_COORDINATE * size:
        return scale, np.empty((0, 0))
    root = np.linalg.qr(gradients * scale / np.sqrt(n), mode="r")
    return scale, np.ascontiguousarray(linalg.solve_triangular(root, np.eye(size)))


def _require_true_gradient(target: Target, states: Array, gradients: Array, lines: Array) -> None:
    """No Metropolis step guards a flow, so a wrong gradient would change the target."""
    step = target.precision ** (1 / 3)
    ahead, behind = target.evaluate(states + step * lines), target.evaluate(states - step * lines)
    slopes = (gradients * lines).sum(axis=1)
    size = 1 + np.abs(ahead) + np.abs(states * gradients).sum(axis=1)
    allowed = _GRADIENT_TOLERANCE * (1 + np.abs(slopes)) + 10 * target.precision * size / step
    wrong = np.abs((ahead - behind) / (2 * step) - slopes) > allowed
    if wrong.mean() > _KINKED_SHARE:
        raise RestoreError(
            "The gradient does not match the log density, as at "
            f"{target.layout.describe(states[wrong.argmax()])}, so a flow would follow another "
            "density. Correct the `grad` of any Op of your own, or use RestoreStep."
        )


def _bends(log_density: Callable[[Array], Array], states: Array, steps: Array) -> Array:
    with np.errstate(invalid="ignore"):
        ends = log_density(states + steps) + log_density(states - steps)
        return np.abs(ends - 2 * log_density(states))


def _reach(
    target: Target, mu: Mixture | GivenMu, states: Array, starts: Array, lines: Array
) -> float:
    """Return a length over which log p and log mu bend little, at nearly all of their draws."""
    for half in _HALF_WINDOWS:
        steps = half * lines
        if np.mean(~(_bends(target.evaluate, states, steps) < _LARGEST_BEND)) > _BENT_SHARE:
            continue
        # Where p bends too, as in mu's far tails, each window's own checks shorten it.
        unseen = _bends(target.evaluate, starts, steps) < _LARGEST_BEND
        bends = np.where(unseen, _bends(mu.logpdf, starts, steps), 0)
        outside = ~np.isfinite(bends)
        bent = ~outside & (bends > _LARGEST_BEND)
        if outside.mean() <= _OUTSIDE_SHARE and bent.mean() <= _BENT_SHARE:
            break
    return float(2 * half)


def design_flow(
    target: Target,
    learned: Learned,
    mu: Mixture | GivenMu,
    zigzag: bool,
    log_c: float | None,
    rng: np.random.Generator,
) -> FlowProcess:
    """Check that the target suits a flow, and scale one to it."""
    require_continuous(target, *learned.sample[:2])
    states = learned.resample(rng, 4000 if target.native else 400)
    gradients = _gradients(target, states)
    scale, factor = _coordinates(gradients)
    lines, forces = rng.standard_normal(states.shape), gradients * scale
    lines /= np.linalg.norm(lines, axis=1, keepdims=True)
    if factor.size:
        lines, forces = lines @ factor.T, forces @ factor
    lines, few = lines * scale, slice(_GRADIENT_PROBES)
    _require_true_gradient(target, states[few], gradients[few], lines[few])
    reach = _reach(target, mu, states, mu.draw(rng, len(states)), lines)
    if zigzag:
        turn_rate = np.abs(forces).sum(axis=1).mean() / 2
    else:
        turn_rate = np.linalg.norm(forces, axis=1).mean() / np.sqrt(2 * np.pi)
    # As many regenerations as turns: whichever of the two mixes better gets half of the work.
    log_z = learned.log_z
    balanced = log_z + np.log(turn_rate)
    log_c = balanced if log_c is None else log_c
    if not np.log(_C_RATIOS[0]) < log_c - balanced < np.log(_C_RATIOS[1]):
        raise RestoreError(
            f"C is far too {'large' if log_c > balanced else 'small'} for this flow. You set "
            f"log_c={log_c:.6g}. Choose a value near {balanced:.6g}, or leave `log_c` unset."
        )
    rounding = 10 * target.precision * np.abs(target.evaluate(states[few])).max()
    refresh_rate = 0.0 if zigzag else _REFRESH_RATE
    flow = Flow(zigzag, float(log_c), refresh_rate, scale, factor, reach, float(rounding))
    return FlowProcess(flow, mu)


def flow_interval(
    target: Target, process: FlowProcess, log_z: float, rng: np.random.Generator
) -> float:
    """Return a time between draws that rarely puts two in one tour."""
    mean_tour = float(np.exp(log_z - process.flow.log_c))
    pilot = run_flow(target, process, int(rng.integers(2**63)), PILOT_DRAWS, mean_tour)
    return spacing(pilot.draws, mean_tour)
