"""What is built from a model's graph alone is kept for as long as that model stays the same."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")
_KEPT = 4  # models
_recent: list[tuple[list[Any], dict[Hashable, Any]]] = []


def _parts(model: Any) -> list[Any]:
    tables = model.rvs_to_values, model.rvs_to_transforms, model.rvs_to_initial_values
    own = (table.get(rv) for table in tables for rv in model.basic_RVs)
    return [*model.basic_RVs, *model.potentials, *model.deterministics, *own]


def once_per_model(model: Any, purpose: Hashable, build: Callable[[], T]) -> T:
    """Return `build()`, or what it gave before. It may read shared data, but must not keep any."""
    parts = _parts(model)
    entry = next((x for x in _recent if list(map(id, x[0])) == list(map(id, parts))), (parts, {}))
    _recent[:] = [*[x for x in _recent if x is not entry][1 - _KEPT :], entry]
    if purpose not in entry[1]:
        entry[1][purpose] = build()
    return entry[1][purpose]
