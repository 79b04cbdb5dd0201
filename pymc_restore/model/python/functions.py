"""A model from the two functions that nested samplers take."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.replace import _vectorize_node
from scipy import special

from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout
from pymc_restore.errors import check_flag
from pymc_restore.model.python.black_box import black_box
from pymc_restore.model.python.results import WrongResult, checked, name_of

# PyMC leaves a name of this form out of its output.
_SCORES = "prior_normal_scores__"
_OPEN_CUBE = np.finfo(float).tiny, 1 - np.finfo(float).epsneg
_RESOLVED, _FELT = (-37.0, 7.7), 0.01  # normal scores that doubles tell apart; a share beyond them


@dataclass(frozen=True)
class _Prior:
    """A prior transform, as a function of standard normals."""

    transform: Callable
    names: tuple[str, ...]
    vectorized: bool

    def __call__(self, scores: Array) -> tuple[Any, Array]:
        """Return the parameters as the likelihood takes them, and as an array."""
        given = self.transform(special.ndtr(scores).clip(*_OPEN_CUBE))
        wanted, columns = f"a value for each of the {len(self.names)} `names`", given
        if isinstance(given, Mapping):
            if missing := [name for name in self.names if name not in given]:
                raise WrongResult(f"{name_of(self.transform)} returned no value for {missing}.")
            columns = np.stack([given[name] for name in self.names], axis=-1)
        array = checked(columns, scores.shape, self.transform, wanted)
        return given if isinstance(given, Mapping) else array, array


class _Parameters(Op):
    """The physical parameters, along the last axis."""

    def __init__(self, prior: _Prior) -> None:
        self.prior = prior

    def make_node(self, scores: Any) -> Apply:
        return Apply(self, [scores], [pt.tensor(dtype="float64", shape=scores.type.shape)])

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        rows = np.reshape(inputs[0], (-1, len(self.prior.names)))
        values = self.prior(rows)[1] if self.prior.vectorized else [self.prior(x)[1] for x in rows]
        output_storage[0][0] = np.reshape(values, np.shape(inputs[0]))


@_vectorize_node.register(_Parameters)
def _over_leading_axes(op: _Parameters, node: Apply, scores: Any) -> Apply:
    return op.make_node(scores)


class _Likelihood:
    def __init__(self, function: Callable, prior: _Prior) -> None:
        self._function, self._prior = function, prior
        self.__name__ = name_of(function).strip("`")

    def __call__(self, scores: Array) -> Any:
        return self._function(self._prior(scores)[0])


def at_the_cubes_edge(model: Any, layout: Layout, states: Array) -> tuple[str, ...]:
    """Name the parameters of `model_from_functions` whose draws are often where the cube ends."""
    if _SCORES not in layout.places:
        return ()
    scores, names = states[:, layout.places[_SCORES]], [x.name for x in model.deterministics]
    shares = ((scores < _RESOLVED[0]) | (scores > _RESOLVED[1])).mean(axis=0)
    return tuple(name for name, share in zip(names, shares) if share > _FELT)


def model_from_functions(
    log_likelihood: Callable,
    prior_transform: Callable,
    names: Sequence[str],
    *,
    vectorized: bool = False,
) -> Any:
    """Build a PyMC model from the two functions that dynesty, nautilus and UltraNest take.

    Parameters
    ----------
    log_likelihood : callable
        Takes what `prior_transform` returns, and returns the log likelihood. It may return
        ``(value, dict)``, with derived values to store, as for `black_box`.
    prior_transform : callable
        Takes a point of the unit cube, with a coordinate for each name. Returns the parameters, as
        an array in the order of `names`, or as a dict.
    names : list of str
        The parameters' names.
    vectorized : bool, default False
        Both functions take many points at once, as rows.

    Returns
    -------
    pm.Model
        It has a `Deterministic` for each name, and its evidence is the nested sampler's.

    Examples
    --------
    >>> model = model_from_functions(lambda x: -0.5 * x @ x, lambda u: 20 * u - 10, ["a", "b"])
    """
    for name, function in ("log_likelihood", log_likelihood), ("prior_transform", prior_transform):
        if not callable(function):
            raise TypeError(f"`{name}` must be a function, not {function!r}.")
    listed = isinstance(names, list | tuple | np.ndarray)
    if not (listed and all(isinstance(name, str) for name in names)):
        raise TypeError(f'`names` must be a list of strings, such as ["a", "b"], not {names!r}.')
    if not 0 < len(names) == len(set(names)):
        raise ValueError(f"`names` must name each parameter once, but it is {names!r}.")
    prior = _Prior(prior_transform, tuple(map(str, names)), check_flag("vectorized", vectorized))
    # Not the cube itself: a posterior is nearer to normal in these, and has no walls.
    with pm.Model(model=None) as model:
        scores = pm.Normal(_SCORES, shape=len(names))
        parameters = _Parameters(prior)(scores)
        for i, name in enumerate(prior.names):
            pm.Deterministic(name, parameters[i])
        box = black_box(_Likelihood(log_likelihood, prior), scores, vectorized=vectorized)
        pm.Potential("likelihood" + "_" * ("likelihood" in names), box)
    return model
