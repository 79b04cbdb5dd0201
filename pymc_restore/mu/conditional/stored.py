"""A map as plain arrays, and back again for a model that may have been built by other versions."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from pymc_restore.core.arrays import Array
from pymc_restore.model.latents.reading import read_latents
from pymc_restore.model.target import Target
from pymc_restore.mu.conditional.cholesky import Pattern
from pymc_restore.mu.conditional.compiled import System
from pymc_restore.mu.conditional.whitening import Whitening

_TOLERANCE = 1e-5  # versions round small constants differently


class StoredWhitening(NamedTuple):
    """All of a map but its function, which is known by its `factors` at some of the `states`."""

    pattern: Pattern
    system: System
    constants: Array
    states: Array
    factors: Array

    @classmethod
    def of(cls, whitening: Whitening, states: Array) -> "StoredWhitening":
        """Describe a map at some of the model's states."""
        parts = whitening.pattern, whitening.system, whitening.constants
        return cls(*parts, states, whitening.factors(states))

    def _places(self, factors: Array) -> Array | None:
        """Find each stored factor among others: in its own place, or else by its values."""
        old, new = (np.arcsinh(np.nan_to_num(x.T)) for x in (self.factors, factors))
        if old.shape == new.shape and np.allclose(old, new, 0, _TOLERANCE):
            return np.arange(len(old))
        distances, places = KDTree(new).query(old, p=np.inf)
        return places if distances.max() < _TOLERANCE else None

    def rebuilt(self, target: Target) -> Whitening | None:
        """Compile the factors from a target's graph. None if that does not have them."""
        system, layout = self.system, target.layout
        allowed = np.isin(np.arange(layout.flat_size), system.places)
        for as_in_0_4, latent_scales in product((False, True), repeat=2):
            latents = read_latents(target, allowed, latent_scales, as_in_0_4)
            if not (latents and (latents.mask == allowed).all() and latents.compiles()):
                continue
            (function, sources), count = latents.factors, latents.n_factors
            if function.native is None or latents.n_constants != self.constants.size:
                continue
            stored = system._replace(sources=sources.astype(np.uint32))
            parts = self.constants, function.native
            whitened = layout.with_whitened(allowed[layout.order])
            found = Whitening(whitened, self.pattern, stored, count, *parts).factors(self.states)
            if (places := self._places(found)) is not None:
                made = 1 + count + np.arange(system.products.size // 2)
                numbers = np.concatenate([[0], 1 + places, made]).astype(np.uint32)
                stored = stored._replace(
                    products=numbers[stored.products], term_features=numbers[stored.term_features]
                )
                return Whitening(whitened, self.pattern, stored, count, *parts)
        return None
