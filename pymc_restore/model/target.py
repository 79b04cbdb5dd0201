"""A PyMC model, frozen and compiled."""

import copy
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.gradient import NullTypeGradError
from pytensor.graph.replace import clone_replace

from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout
from pymc_restore.core.meter import Meter
from pymc_restore.core.protocols import Coordinates, Copies
from pymc_restore.errors import RestoreError
from pymc_restore.flags import FAST_CODE, LABELS, NUMBA
from pymc_restore.jit.calling import evaluate, make_density
from pymc_restore.jit.collector import collector_paused
from pymc_restore.jit.density import Density
from pymc_restore.model.atoms import refuse_point_masses
from pymc_restore.model.cancellation import nan_where_terms_cancel
from pymc_restore.model.checks import refuse_random_density, unnormalised_variables
from pymc_restore.model.code.data import DataWatch, with_open_data
from pymc_restore.model.code.dims import lowered, plain, stand_ins
from pymc_restore.model.code.graph import (
    COMPILE_LOCK,
    FlatFunction,
    freeze,
    python_mode,
    stabilised,
)
from pymc_restore.model.code.recent import remembered
from pymc_restore.model.identity import identify
from pymc_restore.model.indices import Guarded, with_safe_indices
from pymc_restore.model.normal_priors import normal_priors
from pymc_restore.model.python.black_box import are_terms, runs_users_code, separable_boxes
from pymc_restore.model.python.calls import CallLog
from pymc_restore.model.python.logged import Logged
from pymc_restore.model.python.screen import Screen
from pymc_restore.model.summed import sum_out_labels
from pymc_restore.model.support import guarded_logp, initial_point, read_layout
from pymc_restore.model.terms import Terms, compile_terms

# Compiled code returns to Python after about this much work, so that Ctrl-C is heard.
SLICE_COST = 3e7
# Up to this work, all of a run's values cost less by way of the gradient than compiling them would.
_CHEAP_GRADIENT, _VALUE_SHARE = 40_000, 0.6
_AROUND_A_CALL = 300.0
_LOGGED_VALUES = 1_000_000  # of the states that are evaluated together in Python


@dataclass
class _Gradient:
    """A gradient is compiled only when it pays, and then serves every view."""

    function: FlatFunction | Logged | None = None
    tried: bool = False


class Target:
    """An unnormalised log density over states, with the data as they were when it was built.

    It never changes what it computes. Other coordinates give a view, which shares its code and its
    count of calls. Its `identity` is the key of its content, data included.

    With `sum_out`, any labels that can be are left out of the states. It takes none of the
    shortcuts that were `dropped`. With more reals than `gradient_from`, it has a gradient at once.
    """

    symmetry: Copies | None = None
    whitening: Coordinates | None = None

    def __init__(
        self,
        model: Any,
        compile_kwargs: dict[str, Any] | None = None,
        sum_out: bool = False,
        dropped: tuple[str, ...] = (),
        gradient_from: float = np.inf,
    ) -> None:
        refuse_point_masses(model)
        point = initial_point(model)
        if not sum(map(np.size, point.values())):
            raise ValueError(
                "The model has no free variables to sample, or none with any element. For the "
                "evidence of a model with no unknowns, call `pymc_restore.sample`."
            )
        self.densities = model.logp(sum=False)  # anew, since a custom one may read a closure
        self.identity = identify(model, self.densities)
        self.layout = read_layout(model, point, self.densities)
        self._model_values, self.values = list(model.value_vars), stand_ins(model.value_vars)
        self.initial = self.layout.flatten(point)
        factors = [plain(x).sum() for x in self.densities]
        logp = guarded_logp(model, factors, self.layout, point)
        logp, *self.factors = lowered([logp, *factors], model.value_vars, self.values)
        refuse_random_density(logp)
        rows = sum(plain(model.rvs_to_values[rv]).size for rv in model.observed_RVs)

        def guarded(logp: Any) -> Guarded:
            logp = nan_where_terms_cancel(logp, self.values, *lowered([pt.as_tensor(rows)]))
            return with_safe_indices(logp, self.values, list(point.values()))

        self.indices = guarded(logp)
        self.dropped, logp = dropped, (plain_logp := self.indices.logp)
        if (
            sum_out
            and LABELS not in dropped
            and (summed := sum_out_labels(model, self.layout, self.initial))
        ):
            with suppress(RestoreError):  # a label is beyond a table, so they are sampled
                (short,) = lowered([summed.logp], model.value_vars, self.values)
                self.indices = guarded(short)
                logp, self.layout = self.indices.logp, summed.layout
        normals = normal_priors(model)
        graphs = freeze(lowered(list(normals.values()), model.value_vars, self.values))
        self.normal_priors = {} if self.indices.names else dict(zip(normals, graphs))
        self.unnormalised = unnormalised_variables(model)
        self.data = DataWatch(logp)
        (self.logp,) = freeze([logp])
        self.plain_logp = self.logp if plain_logp is logp else freeze([plain_logp])[0]
        single = logp.dtype == "float32" or any(v.dtype == "float32" for v in self.values)
        self.precision = float(np.finfo("float32" if single else "float64").eps)
        self._compile_kwargs = (compile_kwargs or {}) | (
            {"mode": python_mode()} if NUMBA in dropped else {}
        )
        self.meter, self._boxes = Meter(), separable_boxes(self.logp)
        self.call_log = CallLog(self.meter)
        # The lengths of the unknowns' dims are part of the layout, and rewrites can use them.
        dims = {dim for rv in model.free_RVs for dim in model.named_vars_to_dims.get(rv.name, ())}
        lengths = {model.dim_lengths.get(dim) for dim in dims}
        (self._open_logp,), self._data = with_open_data([logp], lengths)
        self.screen = self._screen(len(model.observed_RVs))
        self._shared, self._share_of_gradient = _Gradient(), 1.0
        self._value = self._value_from(gradient_from)
        self._halt = np.zeros(1, np.bool_)
        graph = self.logp, self.values, self.layout, self.initial, self._compile_kwargs
        self.terms = compile_terms(*graph) if self.native else Terms.none(self.layout)

    def _value_from(self, fewest_reals: float) -> FlatFunction | Logged:
        """Compile the density, unless a gradient is needed anyway and gives it cheaply enough."""
        wanted = self.layout.size > fewest_reals and not self.layout.n_discrete
        if wanted and self._may_keep_gradient and not runs_users_code(self.logp):
            gradient = self._kept_gradient()
            if gradient and gradient.native:
                self._shared = _Gradient(gradient, tried=True)
                if gradient.cost < _CHEAP_GRADIENT:
                    self._share_of_gradient = _VALUE_SHARE
                    return gradient
        return self._logged(self.compile([self._open_logp], 1, self._data), "value")

    def _screen(self, n_observed: int) -> Screen:
        """Return the screen of a density that runs the user's code, by its other terms."""
        n, opaque = len(self.values), [runs_users_code(x) for x in self.factors]
        prior = [
            x for i, x in enumerate(self.factors) if not (opaque[i] or n <= i < n + n_observed)
        ]
        if not (any(opaque) and prior):
            return Screen()
        terms = freeze([pt.add(0.0, *prior)])
        return Screen(FlatFunction(self.values, terms, self.layout, 1, {"mode": python_mode()}))

    @property
    def native(self) -> bool:
        """Whether calls run without Python, and so without the GIL."""
        return self._value.native is not None

    @property
    def logged(self) -> list[Logged]:
        """The value and the gradient, where they run in Python."""
        return [x for x in (self._value, self._gradient) if isinstance(x, Logged)]

    @property
    def keeps_blas_busy(self) -> bool:
        """Whether native calls might make BLAS start threads of its own."""
        return self._value.native is not None and self._value.native.large_matrix

    @property
    def vectorized(self) -> bool:
        """Whether a batch of points costs less than its points would one by one."""
        return any(box.vectorized for box in self._boxes)

    @property
    def cost(self) -> float:
        """Rough nanoseconds for one density call, with what any caller does around it."""
        around = _AROUND_A_CALL + (self.whitening.cost if self.whitening else 0.0)
        return self._value.cost * self._share_of_gradient + around

    @property
    def nodes(self) -> int:
        """How many operations were compiled for the density."""
        return self._value.native.nodes if self._value.native else 0

    @cached_property
    def stable_logp(self) -> Any:
        """The log density in canonical form, rewritten for numerical stability."""
        return stabilised(self.values, self.logp)

    @property
    def has_gradient(self) -> bool:
        """Whether `enable_gradient` has succeeded."""
        return self._gradient is not None

    @property
    def _gradient(self) -> FlatFunction | Logged | None:
        return self._shared.function

    @property
    def gradient_tried(self) -> bool:
        """Whether `enable_gradient` has been called."""
        return self._shared.tried

    @property
    def calls_per_slice(self) -> int:
        """How many calls to make before returning to Python."""
        return max(1, int(SLICE_COST / (self.cost + 20 * self.layout.size)))

    def compile(
        self,
        outputs: list[Any],
        n_out: int,
        data: dict[Any, Array] | None = None,
    ) -> FlatFunction:
        """Compile functions of the value variables in the same way as the density."""
        outputs = lowered(outputs, self._model_values, self.values)
        options = self._compile_kwargs, FAST_CODE not in self.dropped, data
        return FlatFunction(self.values, outputs, self.layout, n_out, *options)

    def _logged(self, function: FlatFunction, label: str) -> FlatFunction | Logged:
        if function.native:
            return function
        added = label == "value" and bool(self._boxes) and are_terms(self.logp)
        return Logged(function, self.call_log, self._boxes, label, added, self.screen)

    @property
    def _may_keep_gradient(self) -> bool:
        return not (self._compile_kwargs or FAST_CODE in self.dropped)

    def _kept_gradient(self) -> FlatFunction | None:
        """Return the gradient's code from any equal graph, with this one's data."""
        shapes = tuple(v.shape for v in self.layout.variables), self.layout.flat_limit.tobytes()
        graph = [*self.values, *self._data], [self._open_logp]
        with COMPILE_LOCK:
            gradient = remembered(*graph, shapes, self._compile_gradient)
        return gradient and gradient.with_data(list(self._data.values()))

    def enable_gradient(self) -> bool:
        """Compile the gradient if there is one. It takes longer than many whole runs."""
        if self.gradient_tried:
            return self.has_gradient
        self._shared.tried = True
        if self.native and self._may_keep_gradient:
            gradient = self._kept_gradient()
        else:
            gradient = self._compile_gradient()
        if gradient and (gradient.native or not self.native):
            self._shared.function = self._logged(gradient, "gradient")
        return self.has_gradient

    def disable_gradient(self) -> None:
        """Do without a gradient that turned out to be of no use."""
        self._shared.function = None

    def _compile_gradient(self) -> FlatFunction | None:
        real = [x for x, v in zip(self.values, self.layout.variables) if not v.discrete]
        if not real:
            return None
        logp = rewrite_pregrad(clone_replace(self._open_logp)) if self._data else self.stable_logp
        try:
            found = dict(zip(real, pytensor.grad(logp, real, disconnected_inputs="ignore")))
        except (NotImplementedError, NullTypeGradError):
            return None
        parts = [found.get(x, pt.zeros(v.size)) for x, v in zip(self.values, self.layout.variables)]
        with collector_paused():
            return self.compile([logp, *parts], 1 + self.layout.flat_size, self._data)

    def _view(self, **changes: Any) -> "Target":
        view = copy.copy(self)
        vars(view).update(changes)
        return view

    def with_extras(self, extras: list[Any]) -> "Target":
        """Return a target that leaves two more scalars in `Density.out[1:]` at each call."""
        return self._view(_value=self.compile([self.logp, *extras], 3))

    def unmetered(self) -> "Target":
        """Return the same density, whose calls count against no limit."""
        return self._view(meter=Meter())

    def block(self, names: Collection[str]) -> "Target":
        """Return the density of some variables, given the others in `Density.flat`."""
        layout = Layout(self.layout.variables, names)
        terms = self.terms if layout.size == self.layout.size else Terms.none(layout)
        return self._view(layout=layout, terms=terms)

    def reduced(self, symmetry: Copies | None) -> "Target":
        """Return the density of states that are reduced by a symmetry, or by none."""
        return self._view(symmetry=symmetry or None)

    def whitened(self, whitening: Coordinates | None) -> "Target":
        """Return the density of states that are whitened by a map, if there is one."""
        return self._view(whitening=whitening, layout=whitening.layout) if whitening else self

    def marginal(self, whitening: Coordinates, held: Array) -> "Target":
        """Return the density of the other coordinates with the whitened ones `held` at some values.

        Where the map is exact, that is their marginal density times a constant.
        """
        return self.given(whitening.layout.whitened, held)._view(whitening=whitening)

    def given(self, held: Array, values: Array) -> "Target":
        """Return the density of the other coordinates, with a mask of them `held` at `values`."""
        initial = self.initial.copy()
        initial[self.layout.order[held]] = values
        return self._view(symmetry=None, initial=initial, layout=self.layout.without(held))

    def density(self) -> Density:
        """Return fresh buffers for one thread's calls from compiled code."""
        density = make_density(self.layout, self._value, self._gradient, self.initial)
        if self.whitening:
            density = density._replace(whitening=self.whitening.table(), point=self.initial.copy())
        if self.symmetry:
            density = density._replace(symmetry=self.symmetry.table(self.layout.size))
        return density._replace(halt=self._halt, quota=self.meter.quota)

    def halt(self, halted: bool) -> None:
        """Make other threads give up at their next density call, or allow work again."""
        self._halt[0] = halted

    def evaluate(self, states: Array, gradients: Array | None = None) -> Array:
        """Return the log density of each state, NaN included, and fill `gradients` if given."""
        layout, function = self.layout, self._value if gradients is None else self._gradient
        if not isinstance(function, Logged):
            return evaluate(layout, self.density(), states, gradients, self.calls_per_slice)
        values, step = np.empty(len(states)), _LOGGED_VALUES // layout.flat_size
        for rows in (slice(start, start + step) for start in range(0, len(states), step)):
            points = self.symmetry.copies_of(states[rows]) if self.symmetry else states[rows]
            flats = layout.to_flat(points, self.initial)
            cells = flats[:, layout.order]
            inside = (layout.lower <= cells) & (cells <= layout.upper) & np.isfinite(cells)
            function.prepare(list(flats[inside.all(axis=1)]))
            wanted = None if gradients is None else gradients[rows]
            values[rows] = evaluate(layout, self.density(), states[rows], wanted)
        return values

    def rounding_error(self, states: Array) -> Array:
        """Measure what the states' last bits do. It is large wherever large terms cancel."""
        first, logp, changes = self.layout.n_discrete, self.evaluate(states), []
        for pattern in (1, 2):
            jolted = states.copy()
            reals = jolted[:, first:]
            reals *= 1 + 64 * self.precision * np.cos(pattern * np.arange(reals.shape[1]))
            with np.errstate(invalid="ignore"):
                changes.append(np.abs(self.evaluate(jolted) - logp))
        errors = np.nan_to_num(changes, posinf=0.0).max(axis=0)
        return np.maximum(errors, np.median(errors))
