"""Whether two runs saw the same observations."""

from typing import Any, NamedTuple

import numpy as np

from pymc_restore._compat import group
from pymc_restore.core.arrays import Array


def _equal(one: Array, other: Array) -> bool:
    """Compare in the lower precision of the two."""
    if np.float32 in (one.dtype, other.dtype):
        one, other = one.astype(np.float32), other.astype(np.float32)
    return np.array_equal(one, other, equal_nan=True)


class Observed(NamedTuple):
    """The values of each observed variable. Data inside a `Potential` are not among them."""

    arrays: dict[str, Array]

    @classmethod
    def of(cls, idata: Any) -> "Observed | None":
        """Read them from ArviZ output, if it has any."""
        data = group(idata, "observed_data")
        return cls({str(name): x.values for name, x in data.items()}) if data else None

    def _pooled(self) -> Array:
        single = any(x.dtype == np.float32 for x in self.arrays.values())
        values = np.concatenate(list(self.arrays.values()), None, dtype="f4" if single else "f8")
        return np.sort(values[~np.isnan(values)])

    def has_values_of(self, other: "Observed") -> bool:
        """Whether the numbers are the same, however they are named, ordered or split up."""
        return _equal(self._pooled(), other._pooled())

    def is_reordering_of(self, other: "Observed") -> bool:
        """Whether a variable has the same name and shape in both, but not the same values."""
        pairs = ((x, other.arrays[name]) for name, x in self.arrays.items() if name in other.arrays)
        return any(x.shape == y.shape and not _equal(x, y) for x, y in pairs)

    def __str__(self) -> str:
        return ", ".join(f"{name} ({x.size:,} values)" for name, x in self.arrays.items())
