"""A step's plan for one model, which is learned again when that model changes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pymc.util import get_value_vars_from_user_vars

from pymc_restore.arguments.settings import Settings
from pymc_restore.backends.pymc.audit import Audit
from pymc_restore.backends.pymc.checks import has_custom_density
from pymc_restore.backends.pymc.identity import identify
from pymc_restore.backends.pymc.in_python import forget_calls
from pymc_restore.backends.pymc.model import Target
from pymc_restore.core.workers import default_cores, local_workers
from pymc_restore.driver.plan import Plan
from pymc_restore.driver.tuned import Tuned
from pymc_restore.errors import RestoreError
from pymc_restore.planning.audited import audit_plan, blaming_shortcuts, without_failed_shortcuts
from pymc_restore.planning.head_start import start_compiling
from pymc_restore.planning.plans import build_target, dropped_by, reuse_plan, sums_out
from pymc_restore.planning.tuning import make_plan


def _terms(model: Any) -> list[Any]:
    return [*model.basic_RVs, *model.potentials]


@dataclass(frozen=True)
class Binding:
    """A plan for the `values` of a model. `target` is their part of the `whole` density."""

    model: Any
    terms: list[Any]
    values: list[Any]
    whole: Target
    target: Target
    tuned: Tuned

    def has_other_terms(self) -> bool:
        """Whether the model has gained a term."""
        return _terms(self.model) != self.terms

    def has_other_code(self) -> bool:
        """Whether a custom density now builds another graph, or Python code gives other values."""
        fingerprint, model = self.tuned.fingerprint, self.model
        if has_custom_density(model):
            now, then = (identify(model, x) for x in (model.logp(sum=False), self.whole.densities))
            if now != then:
                return True
        forget_calls(self.whole)
        return not (self.whole.native or fingerprint.matches(self.whole))


@dataclass(frozen=True)
class Recipe:
    """The arguments of a step, which a model turns into a `Binding`."""

    variables: Sequence[Any] | None
    settings: Settings
    compile_kwargs: dict[str, Any] | None
    seed: int
    progressbar: bool

    def _values(self, model: Any, by_name: bool) -> list[Any]:
        if self.variables is None:
            return list(model.value_vars)
        given = self.variables if isinstance(self.variables, list | tuple) else [self.variables]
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

    def bind(
        self, model: Any, plan: Plan | None, by_name: bool, before: Binding | None = None
    ) -> Binding:
        """Compile a model as it is now, and learn or adopt a plan for it."""
        values, known = self._values(model, by_name), dropped_by(plan)
        if default_cores() > 1:
            start_compiling()
        # A plan that took a shortcut which now fails has to be learned again.
        return without_failed_shortcuts(
            lambda x: self._attempt(model, values, plan if x == known else None, x, before), known
        )

    def _attempt(
        self,
        model: Any,
        values: list[Any],
        plan: Plan | None,
        dropped: tuple[str, ...],
        before: Binding | None,
    ) -> Binding:
        settings, names = self.settings, [x.name for x in values]
        alone = len(set(names)) == len(model.value_vars)
        sum_out = alone and sums_out(model, settings, plan)
        how = sum_out, self.progressbar, dropped, default_cores()
        whole = build_target(model, self.compile_kwargs, *how)
        if before and settings.local and whole.layout.signature != before.whole.layout.signature:
            raise RestoreError(
                "New data changed the shape of a variable, and the steps in `local` were built for "
                "the old one. Build them and the RestoreStep again."
            )
        if before and settings.local and model is before.model and before.has_other_terms():
            raise RestoreError(
                "The model has gained a term since the steps in `local` were built, and they do "
                "not see it. Build them and the RestoreStep again, once the model is complete."
            )
        target = whole if alone else whole.block(names)
        if plan is None:
            with blaming_shortcuts(whole), local_workers(whole, default_cores()) as workers:
                tuned = make_plan(workers, target, model, settings, self.seed, self.progressbar)
        else:
            tuned = reuse_plan(plan, model, whole, target)
        if tuned.pace.process.needs_gradient:
            target.enable_gradient()
        audit_plan(Audit(whole), tuned)
        return Binding(model, _terms(model), values, whole, target, tuned)
