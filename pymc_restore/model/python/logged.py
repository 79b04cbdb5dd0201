"""A density that runs in Python, with every evaluation entered in a `CallLog`."""

import math
import threading
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.core.lockstep import ask
from pymc_restore.jit.callback import Callback
from pymc_restore.jit.density import Pointer
from pymc_restore.model.code.graph import FlatFunction
from pymc_restore.model.python.black_box import intercepted
from pymc_restore.model.python.calls import CallLog, Memo, Request
from pymc_restore.model.python.results import Shapes
from pymc_restore.model.python.screen import Screen


class _WholeGraph:
    vectorized = False

    def __init__(self, function: FlatFunction) -> None:
        self._function = function

    def call(self, rows: Sequence[Sequence[Array]]) -> list[Array]:
        return [np.atleast_1d(self._function(flat)) for (flat,) in rows]


class Logged:
    """A `FlatFunction` that evaluates no point twice, and many points together.

    If `boxes` are all that can be slow, only their functions are calls. The graph is then run
    to learn their arguments, and again with their results unless those are just `added` to it.
    Otherwise the whole graph is one call.
    """

    native = None

    def __init__(
        self,
        function: FlatFunction,
        call_log: CallLog,
        boxes: list,
        label: str,
        added: bool,
        screen: Screen,
    ) -> None:
        self._function, self._call_log, self._boxes, self._label = function, call_log, boxes, label
        self._whole, self.outputs, self.cost = _WholeGraph(function), Memo(), function.cost
        self._added, self._screen, self._priors = added, screen, Memo()
        self._callback: Callback | None = None
        self._announced = threading.local()

    def __reduce__(self) -> tuple:
        return Logged, (
            self._function,
            self._call_log,
            self._boxes,
            self._label,
            self._added,
            self._screen,
        )

    def _request(self, op: Any, arguments: Sequence[Array]) -> Request:
        return Request.of(op, f"{type(op).__name__}{self._boxes.index(op.box)}", arguments)

    def _requests(self, flat: Array) -> tuple[list[Request], Any]:
        """Return the calls that a point needs, and what to add them to if that is all."""
        if not self._boxes:
            return [Request.of(self._whole, self._label, [flat])], np.zeros(1)
        requests, tolerant, rest = [], self._function.overflows(flat), None

        def note(op: Any, arguments: Sequence[Array]) -> float:
            requests.append(self._request(op, arguments)._replace(tolerant=tolerant))
            return 0.0

        # Any real error comes again in the second run.
        with intercepted(note), suppress(Exception):
            rest = self._function(flat)
        return requests, rest if self._added else None

    def _answer(self, request: Request) -> Array:
        while (result := self._call_log.known(request)) is None:
            self._call_log.answer([[request]])
        return result

    def _result(self, op: Any, arguments: Sequence[Array]) -> Array:
        return self._answer(self._request(op, arguments))

    def _known(self, flat: Array) -> Array | None:
        """Return the outputs at a point that was evaluated, or that the screen keeps out."""
        prior = self._priors.get(key := flat.tobytes())
        screened = prior is not None and prior[0] < self._screen.floor
        return np.full(1, -np.inf) if screened else self.outputs.get(key)

    def _prepare(self, flats: list[Array]) -> None:
        self.outputs.make_room()
        self._priors.make_room()
        priors = {x.tobytes(): self._screen.of(x) for x in flats if self._known(x) is None}
        for key, prior in priors.items():
            self._priors.put(key, np.full(1, prior))
        new = {flat.tobytes(): flat for flat in flats if self._known(flat) is None}
        needs = [self._requests(flat) for flat in new.values()]
        self._call_log.answer([requests for requests, _ in needs])
        for (key, flat), (requests, rest) in zip(new.items(), needs):
            if rest is None:
                with intercepted(self._result):
                    output = self._function(flat)
            else:
                density_part = slice(1 if self._boxes else None)  # without a box's derived values
                with np.errstate(invalid="ignore"):
                    output = sum((self._answer(x)[density_part] for x in requests), rest)
            self.outputs.put(key, output := np.atleast_1d(output))
            self._screen.follow(priors[key], output[0])

    def prepare(self, flats: Sequence[Array]) -> None:
        """Evaluate some points together, so that calls at them then take no time."""
        if any(self._known(flat) is None for flat in flats):
            ask(self._prepare, list(flats))

    def _announce(self, flat: Array) -> float:
        vars(self._announced).setdefault("flats", []).append(flat)
        return 0.0

    def __call__(self, flat: Array) -> Array:
        """Return the outputs at a point. Any that were announced are evaluated with it."""
        announced = vars(self._announced).pop("flats", [])
        while (output := self._known(flat)) is None:
            ask(self._prepare, [flat, *announced])
        return output

    def seen(self) -> tuple[Array, Array]:
        """Return the flat vectors that have been evaluated, and the first output at each."""
        items = sorted(self.outputs.items(), key=lambda item: item[0])  # however they came
        flats = np.frombuffer(b"".join(key for key, _ in items))
        return flats.reshape(-1, self._function.sizes[0]), np.array([x[0] for _, x in items])

    @property
    def derived_shapes(self) -> Shapes:
        """The shapes of the derived values that the boxes have been seen to return."""
        return {name: shape for box in self._boxes for name, shape in box.shapes.items()}

    def results_at(self, flats: Array) -> dict[bytes, Array]:
        """Return the known results that hold the derived values at some points."""
        distinct = np.unique(flats, axis=0) if self.derived_shapes else ()
        found = (
            (x.key, self._call_log.known(x)) for flat in distinct for x in self._requests(flat)[0]
        )
        return {key: result for key, result in found if result is not None}

    def derived(self, flats: Array) -> dict[str, Array]:
        """Return the derived values at some points. Any that were forgotten are counted calls."""
        shapes, needs = self.derived_shapes, [self._requests(flat)[0] for flat in flats]
        self._call_log.answer(needs)
        values = {name: np.full((len(flats), *shape), np.nan) for name, shape in shapes.items()}
        for row, requests in enumerate(needs):
            for request in requests:
                rest = self._answer(request)[1:]
                for name, shape in vars(request.callee)["shapes"].items() if rest.size else ():
                    piece, rest = np.split(rest, [math.prod(shape)])
                    values[name][row] = piece.reshape(shape)
        return values

    def pointer(self) -> Pointer:
        """Return what compiled code needs to call this function."""
        self._callback = self._callback or Callback(self, *self._function.sizes, self._announce)
        return Pointer(0, self._callback.address, np.zeros(2, np.int64))
