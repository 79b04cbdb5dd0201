"""The user's own regeneration distribution."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.traversal import ancestors

from pymc_restore.arguments.consistency import check_consistency
from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout
from pymc_restore.errors import RestoreError
from pymc_restore.jit.callback import Callback
from pymc_restore.jit.calling import evaluate, make_density
from pymc_restore.jit.density import Density, Pointer
from pymc_restore.model.atoms import has_point_mass
from pymc_restore.model.checks import is_random, lacks_constant
from pymc_restore.model.code.cost import INTERPRETED_COST
from pymc_restore.model.code.graph import COMPILE_LOCK, FlatFunction, freeze
from pymc_restore.model.indices import with_safe_indices
from pymc_restore.model.mapping import from_variables
from pymc_restore.model.prior import RandomGraph, flat_draws, prior_graph
from pymc_restore.model.target import Target

_BATCH = 512
_CHOICES = (
    '`regeneration` must be "prior", a PyMC distribution such as pm.Normal.dist(0, 1), an object '
    "with `logpdf` and `rvs`, or ArviZ output with a posterior group"
)


class _Distribution:
    """Draws and a log density over the sampled values, taken in the model's order."""

    def __init__(self, layout: Layout, draw: Callable, logpdf: Any) -> None:
        self._layout, self._draw, self._logpdf = layout, draw, logpdf
        states = self.draw(np.random.default_rng(0), 16)
        self.cost: float = logpdf.cost + 1000
        if not np.isfinite(self.logpdf(states)).all():
            raise ValueError(
                "The regeneration distribution has no finite density at its own draws. It must "
                "give whole numbers for discrete variables, and a density that matches its draws."
            )

    def draw(self, rng: np.random.Generator, n: int) -> Array:
        layout, values = self._layout, np.asarray(self._draw(rng, n), dtype=float)
        if values.size != n * layout.size:
            raise ValueError(
                f"The regeneration distribution draws {values.size // n} numbers, but the step "
                f"samples {layout.size}: {[v.name for v in layout.sampled]}, flattened and joined."
            )
        flat = np.zeros((n, layout.flat_size))
        flat[:, np.sort(layout.order)] = values.reshape(n, -1)
        if (flat[:, layout.order[: layout.n_discrete]] % 1).any():
            raise ValueError(
                "The regeneration distribution must draw integers for discrete variables."
            )
        return layout.to_states(flat, rng)

    def logpdf(self, states: Array) -> Array:
        if isinstance(self._logpdf, _Frozen):
            return self._logpdf.in_bulk(self._layout.to_flat(states))
        return np.fmax(evaluate(self._layout, self.density(), states), -np.inf)

    def density(self) -> Density:
        density = make_density(self._layout, self._logpdf, None, np.zeros(self._layout.flat_size))
        density.bounds[:2] = [[-np.inf], [np.inf]]  # mu may well reach past the target's support
        return density


class _Frozen:
    """An object with `rvs` and `logpdf` or `logpmf`, such as one of SciPy's."""

    cost = INTERPRETED_COST / 5

    def __init__(self, distribution: Any, layout: Layout) -> None:
        self._distribution, self._layout = distribution, layout
        self._logpdf = getattr(distribution, "logpdf", None) or distribution.logpmf
        self._places = np.sort(layout.order)
        self._callback: Callback | None = None

    def _elementwise(self) -> bool:
        """Whether this is a univariate distribution of SciPy's, to apply to every coordinate."""
        return hasattr(self._distribution, "ppf")

    def draw(self, rng: np.random.Generator, n: int) -> Array:
        size = (n, self._layout.size) if self._elementwise() else n
        try:
            return self._distribution.rvs(size=size, random_state=rng)
        except ValueError as error:
            raise ValueError(
                f"The regeneration distribution cannot draw the {self._layout.size} numbers that "
                f"the step samples: {error}"
            ) from error

    def _one(self, flat: Array) -> float:
        return float(np.sum(self._logpdf(flat[self._places])))

    def in_bulk(self, flat: Array) -> Array:
        """Evaluate many rows at once if the object can, and one at a time if not."""
        with np.errstate(all="ignore"):
            try:
                values = np.reshape(self._logpdf(flat[:, self._places]), (len(flat), -1)).sum(
                    axis=1
                )
                if np.allclose(values[[0, -1]], [self._one(flat[0]), self._one(flat[-1])]):
                    return np.fmax(values, -np.inf)
            except (TypeError, ValueError, IndexError):
                pass
            return np.fmax([self._one(row) for row in flat], -np.inf)

    def pointer(self) -> Pointer:
        with COMPILE_LOCK:
            self._callback = self._callback or Callback(self._one, self._layout.flat_size, 1)
        return Pointer(0, self._callback.address, np.zeros(1, np.int64))

    def __getstate__(self) -> dict:
        return self.__dict__ | {"_callback": None}


def _from_pymc(distribution: Any, target: Target, model: Any) -> _Distribution:
    layout = target.layout
    if set(ancestors([distribution])) & set(model.basic_RVs):
        raise ValueError(f"{_CHOICES}. It cannot be a variable of the model: use `.dist(...)`.")
    if has_point_mass(distribution) or lacks_constant(distribution):
        raise ValueError(
            "The regeneration distribution has point masses among its reals, or a density that "
            "PyMC does not normalise. Choose another, such as pm.Normal.dist(0, 1)."
        )
    if distribution.ndim == 0:
        distribution = change_dist_size(distribution, (layout.size,))
    batches = RandomGraph([change_dist_size(distribution, (_BATCH,), expand=True)], many=True)

    def draw(rng: np.random.Generator, n: int) -> Array:
        return np.concatenate([batch for (batch,) in batches(rng, -(-n // _BATCH))])[:n]

    shape = draw(np.random.default_rng(0), 1).shape[1:]
    logpdf = None
    if np.prod(shape) == layout.size:  # else the first draw explains what is wrong
        sampled = [x for x, v in zip(target.values, layout.variables) if v in layout.sampled]
        value = (
            pt.concatenate([x.ravel() for x in sampled]).reshape(shape).astype(distribution.dtype)
        )
        density = pm.logp(distribution, value, warn_rvs=False).sum()
        if is_random(density):
            raise ValueError(
                "The regeneration distribution has random parameters, so its density is not that "
                "of its draws. Give it fixed ones. pm.StudentT or pm.Mixture can widen it."
            )
        logpdf = _compile(target, density)
    return _checked(_Distribution(layout, draw, logpdf), layout)


def _checked(mu: _Distribution, layout: Layout) -> _Distribution:
    check_consistency(mu, layout)
    return mu


def _compile(target: Target, logpdf: Any) -> FlatFunction:
    return target.compile(freeze([logpdf]), 1)


def _from_prior(target: Target, model: Any) -> _Distribution:
    if target.layout.size < target.layout.flat_size:
        raise ValueError('regeneration="prior" needs a step that samples every variable.')
    unlike = [rv.name for rv in model.free_RVs if "PartialObserved" in type(rv.owner.op).__name__]
    # A prior draw would condition on simulated data, and the prior density on the real ones.
    observed = set(model.observed_RVs)
    unlike += [rv.name for rv in model.free_RVs if observed & set(ancestors([rv]))]
    unnormalised = [rv.name for rv in model.free_RVs if rv.name in target.unnormalised]
    if names := unnormalised + unlike:
        raise RestoreError(
            f"The prior cannot be the regeneration distribution: for {names}, PyMC's prior density "
            "is not that of its prior draws. Leave `regeneration` unset to have one learned."
        )
    draw = partial(flat_draws, prior_graph(model, many=True))
    density = _compile(
        target,
        with_safe_indices(
            model.varlogp, model.value_vars, [*target.layout.to_point(target.initial).values()]
        ).logp,
    )
    return _checked(_Distribution(target.layout, draw, density), target.layout)


def _earlier_draws(output: Any, target: Target, model: Any) -> Array:
    posterior, values = output["posterior"], {}
    for rv in model.free_RVs:
        if rv.name not in posterior:
            raise ValueError(f"The draws given as `regeneration` lack the variable {rv.name!r}.")
        draws = np.asarray(posterior[rv.name].transpose("chain", "draw", ...))
        values[rv.name] = draws.reshape(-1, *draws.shape[2:])
    try:
        flat = from_variables(model, values)
    except (TypeError, ValueError, AssertionError) as error:
        raise ValueError(
            f"The draws given as `regeneration` do not fit the model's shapes: {error}"
        ) from error
    layout = target.layout
    if flat.shape[1] != layout.flat_size:
        raise ValueError("The draws given as `regeneration` do not fit the model's shapes.")
    states = layout.to_states(flat, np.random.default_rng(0))
    inside = (states > layout.lower - 0.5) & (states < layout.upper + 0.5)
    states = states[inside.all(axis=1)]
    if len(states) < 20:
        raise ValueError(
            "`regeneration` needs at least 20 draws that lie within the model's support."
        )
    return states[:: len(states) // 20_000 + 1]


def read_regeneration(choice: Any, target: Target, model: Any) -> _Distribution | Array | None:
    """Return a distribution over states, states to fit one to, or None to have one learned."""
    if choice is None:
        return None
    if isinstance(choice, str):
        if choice != "prior":
            raise ValueError(f"{_CHOICES}, not {choice!r}.")
        return _from_prior(target, model)
    if isinstance(choice, pt.TensorVariable):
        return _from_pymc(choice, target, model)
    if hasattr(choice, "rvs") and (hasattr(choice, "logpdf") or hasattr(choice, "logpmf")):
        frozen = _Frozen(choice, target.layout)
        return _checked(_Distribution(target.layout, frozen.draw, frozen), target.layout)
    if isinstance(choice, Mapping) and "posterior" in choice:
        return _earlier_draws(choice, target, model)
    raise TypeError(f"{_CHOICES}, not {type(choice).__name__}.")
