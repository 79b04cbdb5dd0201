"""How a model's density moves with some of its `pm.Data`."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from pymc.logprob.utils import ParameterValueError
from pytensor.graph.traversal import ancestors

from pymc_restore.core.arrays import Array
from pymc_restore.model.code.dims import plain
from pymc_restore.model.mapping import InBulk
from pymc_restore.model.support import initial_point


def check_prior_data(model: Any, name: Any) -> None:
    """Raise unless a name is that of a `pm.Data` which is no observation, and has an effect."""
    known = [x.name for x in model.data_vars]
    if name not in known:
        raise ValueError(
            f"{name!r} is no `pm.Data` of the model, which has {known}. Write the prior with one, "
            'as in `pm.Normal("effect", 0, pm.Data("scale", 1.0))`, and fit that model.'
        )
    if model[name] in ancestors([model.rvs_to_values[x] for x in model.observed_RVs]):
        raise ValueError(f"{name!r} holds observations. Evidences compare only on the same ones.")
    if model[name] not in ancestors([*model.basic_RVs, *model.potentials]):
        raise ValueError(f"No prior or likelihood of the model depends on {name!r}.")


def as_data(model: Any, name: str, value: Any) -> Array:
    """Return a value in the shape and the type of a `pm.Data`."""
    present = model[name].get_value()
    try:
        array = np.broadcast_to(np.asarray(value, float), present.shape)
    except (TypeError, ValueError):
        raise ValueError(
            f"Each value of {name!r} must be a number, or an array of shape {present.shape}, not "
            f"{value!r}."
        ) from None
    if not np.isfinite(array).all():
        raise ValueError(f"The values of {name!r} must be finite, not {value!r}.")
    if present.dtype.kind != "f" and (array % 1).any():
        raise ValueError(
            f"{name!r} holds integers, so it cannot be {value!r}. Give its `pm.Data` a float."
        )
    return array.astype(present.dtype)


@contextmanager
def holding(model: Any, data: Mapping[str, Array]) -> Iterator[None]:
    """Give a model other data within a block."""
    before = {name: model[name].get_value() for name in data}
    try:
        for name, value in data.items():
            model[name].set_value(value)
        yield
    finally:
        for name, value in before.items():
            model[name].set_value(value)


class Reweighting(NamedTuple):
    """The terms that some `data` enter, and some variables, at fixed values on the sampled scale.

    On that scale no bound moves with the data, so the draws cover the same space under any.
    """

    model: Any
    data: list[str]
    outputs: list[Any]
    values: list[Array]

    @classmethod
    def of(cls, model: Any, data: list[str], names: list[str]) -> "Reweighting":
        """Read the graphs, for the variables of some names."""
        shared = {model[x] for x in data}
        terms = [x for x in model.logp(sum=False) if not shared.isdisjoint(ancestors([x]))]
        variables = model.replace_rvs_by_values([model[name] for name in names])
        return cls(model, data, [sum(plain(x).sum() for x in terms), *variables], [])

    def at(self, flat: Array) -> "Reweighting":
        """Return the same for some flat vectors."""
        point = initial_point(self.model)
        parts = np.split(flat, np.cumsum([x.size for x in point.values()]), axis=1)
        pairs = zip(parts, point.values())
        return self._replace(values=[x.reshape(len(x), *y.shape).astype(y.dtype) for x, y in pairs])

    def __call__(self) -> tuple[Array, list[Array]]:
        """Return the sum of those terms, and the variables, under the data as they are now."""
        function, n = InBulk(self.model.value_vars, self.outputs), len(self.values[0])
        try:
            logp, *variables = function(n, lambda rows: [x[rows] for x in self.values])
        except ParameterValueError as error:
            given = ", ".join(f"{x} = {self.model[x].get_value()}" for x in self.data)
            needed = str(error).splitlines()[0]
            raise ValueError(f"The model cannot take {given}: it needs {needed}.") from None
        return logp, variables
