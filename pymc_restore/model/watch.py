"""Notices when a model is no longer the one that a target was read from."""

from typing import Any

from pymc_restore.model.checks import has_custom_density
from pymc_restore.model.fingerprint import Fingerprint
from pymc_restore.model.identity import identify
from pymc_restore.model.python.memory import forget_calls
from pymc_restore.model.target import Target


def _terms(model: Any) -> list[Any]:
    return [*model.basic_RVs, *model.potentials]


class Watch:
    """Compares a model with a target's key, and its Python functions with a `fingerprint`."""

    def __init__(self, model: Any, target: Target, fingerprint: Fingerprint) -> None:
        self.model, self.target, self._fingerprint = model, target, fingerprint
        self._terms = _terms(model)

    def has_other_terms(self) -> bool:
        """Whether the model has gained a term."""
        return _terms(self.model) != self._terms

    def was_edited(self) -> bool:
        """Whether its terms or its data have changed. That is quick to tell."""
        return self.has_other_terms() or self.target.data.changed()

    def has_other_code(self) -> bool:
        """Whether a custom density now builds another graph, or Python code gives other values."""
        model, target = self.model, self.target
        if has_custom_density(model) and identify(model, model.logp(sum=False)) != target.identity:
            return True
        forget_calls(target)
        return not (target.native or self._fingerprint.matches(target))
