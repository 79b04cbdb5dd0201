"""The settings that every entry point shares."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from pymc.initial_point import make_initial_point_fn
from pymc.model import modelcontext
from pymc.util import get_value_vars_from_user_vars

from pymc_restore._compat import ARVIZ_MAJOR
from pymc_restore.adapt.choices import Choices
from pymc_restore.arguments.kernels import Steps, is_compiled_proposal, proposal_kernel
from pymc_restore.arguments.regeneration import read_regeneration
from pymc_restore.arguments.warm_start import check_warm_start
from pymc_restore.budget.constants import FEWEST_CALLS
from pymc_restore.core.arrays import Array
from pymc_restore.core.workers import default_cores
from pymc_restore.errors import check_count, check_flag, check_number
from pymc_restore.kernels.kernel import FOREIGN, LocalKernel
from pymc_restore.model.target import Target

DEFAULT_SEED = 2021
_MOST_WORKERS = max(64, 2 * (os.cpu_count() or 1))  # each takes memory, and none changes a draw


def refuse_positional_model(first: Any) -> None:
    """Raise if a model came as the first argument, which is never its place."""
    if hasattr(first, "value_vars"):
        raise TypeError("The first argument is not the model. Pass it as `model=`.")


def read_model(model: Any, first: Any) -> Any:
    """Return the model to sample, given `model=` and the call's first argument."""
    refuse_positional_model(first)
    if model is not None and not hasattr(model, "value_vars"):
        raise TypeError(
            f"`model` must be a `pm.Model`, not a {type(model).__name__}. For a model of Bambi or "
            "a like library, pass `step=pmr.RestoreStep()` to its own `fit`."
        )
    return modelcontext(model).root  # a nested model has only some of the terms


def refuse_slashes(model: Any) -> None:
    """Raise now if `pm.sample` would lose a model's draws, once it had made them."""
    names = [str(x) for x in (*model.named_vars, *model.coords) if "/" in str(x)]
    if names and ARVIZ_MAJOR > 0:
        raise ValueError(
            f"ArviZ cannot store {names}, since it reads a slash as a path. Rename that, or use "
            "`pymc_restore.sample`, which replaces the slash."
        )


def read_cores(cores: Any) -> int:
    """Return the number of workers to use."""
    return default_cores() if cores is None else min(check_count("cores", cores), _MOST_WORKERS)


def read_seed(rng: Any) -> int | None:
    """Reduce a seed or a generator to one integer, so that a run can be repeated."""
    if rng is None:
        return None
    try:
        return int(np.random.default_rng(rng).integers(2**63))
    except (TypeError, ValueError):
        raise TypeError(
            f"A seed must be a non-negative integer or a NumPy Generator, not {rng!r}."
        ) from None


def run_seed(random_seed: Any) -> int:
    """Reduce `random_seed` to one integer. None gives a fresh one."""
    return read_seed(np.random.default_rng() if random_seed is None else random_seed) or 0


def read_vars(given: Any, model: Any, by_name: bool) -> list[Any]:
    """Return the value variables that a step's `vars` mean."""
    if given is None:
        return list(model.value_vars)
    given = given if isinstance(given, list | tuple) else [given]
    if not given:
        raise ValueError("`vars` is empty. Name some variables, or leave it out for all.")
    if by_name or all(isinstance(x, str) for x in given):
        known = {x.name: x for x in (*model.free_RVs, *model.value_vars)}
        names = [getattr(x, "name", x) for x in given]
        if unknown := [name for name in names if name not in known]:
            raise ValueError(
                f"`vars` has {unknown}, but the model's free variables are "
                f"{[x.name for x in model.free_RVs]}."
            )
        given = [known[name] for name in names]
    return get_value_vars_from_user_vars(given, model)


@dataclass(frozen=True)
class Settings:
    """The arguments of `RestoreStep` that shape the process. It documents them."""

    local: Any = None
    proposal_dist: Any = None
    S: Any = None
    scaling: float | None = None
    regeneration: Any = None
    log_c: float | None = None
    holding_rate: float | None = None
    exponential_clocks: bool = False
    search_starts: int | None = None
    start_points: Sequence[Mapping[str, Any]] | None = None
    tuning_calls: int | None = None
    tuning_seconds: float | None = None
    warm_start: Any = None

    def __post_init__(self) -> None:
        if self.log_c is not None:
            check_number("log_c", self.log_c, positive=False)
        if self.holding_rate is not None and not (
            self.holding_rate == 0 and self.holding_rate is not False
        ):
            check_number("holding_rate", self.holding_rate)
        if self.search_starts is not None:
            check_count("search_starts", self.search_starts)
        if self.tuning_calls is not None:
            self._check_tuning_calls()
        if self.tuning_seconds is not None:
            check_number("tuning_seconds", self.tuning_seconds)
        if self.warm_start is not None:
            check_warm_start(self.warm_start)
        check_flag("exponential_clocks", self.exponential_clocks)
        if self.local is not None and self._has_proposal():
            raise ValueError(
                "Give either `local`, or `proposal_dist` with `S` and `scaling`, not both."
            )

    def _check_tuning_calls(self) -> None:
        if check_count("tuning_calls", self.tuning_calls) < FEWEST_CALLS:
            raise ValueError(
                f"`tuning_calls` must be at least {FEWEST_CALLS}: no plan can be made with fewer."
            )
        if self.local is not None:
            raise ValueError(
                "`tuning_calls` cannot be kept with `local`, since PyMC's steps call the density "
                "themselves, uncounted. Leave one of them out, or use `proposal_dist`."
            )

    def _has_proposal(self) -> bool:
        return any(x is not None for x in (self.proposal_dist, self.S, self.scaling))

    def needs_python(self) -> bool:
        """Whether local moves will run in Python, which threads cannot share."""
        return self.local is not None or not is_compiled_proposal(self.proposal_dist)

    def fixes_no_state(self) -> bool:
        """Whether nothing here speaks of all the variables, so that some may be summed out."""
        return self.local is None and self.regeneration is None and not self._has_proposal()

    def given(self) -> list[str]:
        """Name the settings that the user changed."""
        return [f.name for f in fields(self) if getattr(self, f.name) is not f.default]

    def choices(self, target: Target, model: Any) -> Choices:
        """Check and convert the settings for a target, which may be a block."""
        kernel = None
        if self.local is not None:
            kernel = LocalKernel(FOREIGN, python=Steps(self.local, target.layout, model.value_vars))
        elif self._has_proposal():
            kernel = proposal_kernel(self.proposal_dist, self.S, self.scaling, target.layout)
        return Choices(
            kernel,
            read_regeneration(self.regeneration, target, model),
            None if self.log_c is None else float(self.log_c),
            None if self.holding_rate is None else float(self.holding_rate),
            bool(self.exponential_clocks),
        )

    def start_states(self, target: Target, model: Any) -> tuple[Array, Array]:
        """Return `start_points` and any `initval` as states, with masks of what each one names.

        Variables that a point leaves out take their initial values.
        """
        points = (
            [self.start_points] if isinstance(self.start_points, Mapping) else self.start_points
        )
        if points is None:
            points = []
        if not isinstance(points, list | tuple) or not all(isinstance(p, Mapping) for p in points):
            raise TypeError('`start_points` must be a list of dicts, such as [{"x": 1.0}].')
        layout, states, named = target.layout, [], []
        known = {
            x.name: value.name
            for value in model.value_vars
            for x in (value, model.values_to_rvs[value])
        }

        def mask(keys: Any) -> Array:
            flat = np.zeros(layout.flat_size, bool)
            for key in keys:
                flat[layout.slices[known[getattr(key, "name", key)]]] = True
            return flat[layout.order]

        initvals = model.rvs_to_initial_values.items()
        if chosen := [rv for rv, x in initvals if x is not None and not isinstance(x, str)]:
            states, named = [target.initial[layout.order]], [mask(chosen)]
        for point in points:
            if unknown := [key for key in point if getattr(key, "name", key) not in known]:
                raise ValueError(f"`start_points` names {unknown}, which are not free variables.")
            try:
                with np.errstate(all="ignore"):
                    flat = layout.flatten(
                        make_initial_point_fn(model=model, overrides=dict(point))(0)
                    )
            except (TypeError, ValueError, AssertionError) as error:
                raise ValueError(
                    f"The start point {point} does not fit the model: {error}"
                ) from error
            if flat.size != layout.flat_size or not np.isfinite(flat).all():
                raise ValueError(
                    f"The start point {point} has the wrong shape, or is outside the support."
                )
            states.append(flat[layout.order])
            named.append(mask(point))
        return np.reshape(states, (-1, layout.size)), np.array(named, bool).reshape(-1, layout.size)
