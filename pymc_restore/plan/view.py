"""The frozen result of tuning."""

import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from os import PathLike

import numpy as np
import pandas as pd

from pymc_restore.adapt.history import Row
from pymc_restore.causes import BESIDE_OTHER_STEPS, find_causes, listed
from pymc_restore.core.arrays import Array
from pymc_restore.core.files import writable_path
from pymc_restore.display import Table, html_list, html_rows
from pymc_restore.errors import RestoreError
from pymc_restore.flags import Flag, Normalisation
from pymc_restore.kernels.kernel import KERNEL_NAMES
from pymc_restore.plan.file import write_plan
from pymc_restore.plan.record import Tuned
from pymc_restore.progress import counted

_MOST_COLUMNS = 40
_MASS_ERROR = 0.01  # roughly, for printing


@dataclass(frozen=True, repr=False, eq=False)
class Plan:
    """What was learned about a model: mu, the rates and the local kernel.

    Read it from `RestoreStep.plan` or `load_plan`. Pass it as `plan=` to skip tuning next time, or
    as `warm_start=` to shorten tuning on other data.
    """

    _tuned: Tuned
    _to_variables: Callable[[Array], dict[str, Array]] | None
    _loaded_peaks: dict[str, Array] | None = None  # of a plan that has no model

    def _peaks(self) -> dict[str, Array]:
        if self._to_variables is None:
            return self._loaded_peaks or {}
        return self._to_variables(self._tuned.modes.flat)

    def save(self, path: str | PathLike) -> None:
        """Write the plan to a file that `load_plan` reads. It holds no pickle, and no model.

        Parameters
        ----------
        path : path
            The file, which is replaced if it exists.
        """
        write_plan(writable_path("path", path), self._tuned, self._peaks())

    @property
    def log_c(self) -> float:
        """Log of the constant C in the regeneration rate C mu(x) / p(x)."""
        return self._tuned.pace.process.rates.log_c

    @property
    def holding_rate(self) -> float:
        """Local moves per unit of time."""
        return self._tuned.pace.process.rates.holding_rate

    @property
    def kernel(self) -> str:
        """Name of the local kernel."""
        return KERNEL_NAMES[self._tuned.pace.process.kernel.kind]

    @property
    def whitened(self) -> tuple[str, ...]:
        """Names of the value variables whose normal in mu follows the other unknowns."""
        latents = self._tuned.pace.process.mixture.packed.whitened
        places = self._tuned.layout.places.items() if latents.size else ()
        return tuple(name for name, columns in places if latents[columns].any())

    @property
    def rungs(self) -> int:
        """Steps of the tempered bridge from mu to the posterior; zero if regeneration is direct."""
        return self._tuned.pace.process.ladder.top

    @property
    def barrier(self) -> float:
        """Sum of the rejection rates along the bridge. A tour's cost grows with its square."""
        return self._tuned.pace.process.ladder.barrier

    @property
    def time_per_effective_draw(self) -> float:
        """Process time for one effective draw. The time between draws is a multiple of it."""
        return self._tuned.pace.renewal

    @property
    def tuning_calls(self) -> int | None:
        """Density calls that it took to learn the plan. For a `black_box`, its function's."""
        return self._tuned.calls

    @property
    def history(self) -> pd.DataFrame:
        """A row for each round of tuning.

        It has the round's density `calls`; mu's `components`, its `efficiency` as an importance
        sampler and its `divergence` from the posterior; the `rungs` and the `kernel`; and what the
        round measured: `calls_per_draw` and `calls_per_tour` for an effective one, and the
        `log_evidence`. With too few tours, those last two are infinite and NaN.
        """
        rounds = pd.RangeIndex(1, len(self._tuned.history) + 1, name="round")
        return pd.DataFrame(list(self._tuned.history), rounds, Row._fields)

    @property
    def problems(self) -> list[str]:
        """What tuning found wrong, each with its remedy."""
        flags = self._tuned.flags
        causes = [cause.text for cause in find_causes(flags, self._tuned.traits)]
        return [BESIDE_OTHER_STEPS] * bool(flags & Flag.COMPOUND) + causes

    @property
    def modes(self) -> pd.DataFrame:
        """A row for each mode: its mass, the optimiser runs that reached it, and its peak."""
        columns = {"mass": self._tuned.modes.mass, "hits": self._tuned.modes.hits}
        for name, values in self._peaks().items():
            for index in list(np.ndindex(values.shape[1:]))[:_MOST_COLUMNS]:
                label = name + (str(list(index)) if index else "")
                columns[label + "_" * (label in columns)] = values[(slice(None), *index)]
        table = pd.DataFrame(columns).rename_axis("mode")
        table = table.sort_values("mass", ascending=False, kind="stable")
        return Table.of(table, {"mass": np.minimum(table["mass"], _MASS_ERROR)})

    def draw_mu(self, draws: int, random_seed: int | None = None) -> dict[str, Array]:
        """Draw from the regeneration distribution.

        Parameters
        ----------
        draws : int
            Number of draws.
        random_seed : int, optional
            Seed.

        Returns
        -------
        dict
            An array for each free variable, on the model's own scale, with the draws first.
        """
        if self._to_variables is None:
            raise RestoreError("This needs the model: call `load_plan(path, model=model)`.")
        process, rng = self._tuned.pace.process, np.random.default_rng(random_seed)
        states = process.draw_mu(rng, draws)
        return self._to_variables(self._tuned.layout.to_flat(states, self._tuned.modes.flat[0]))

    def _mode_count(self) -> str:
        labels, count = self._tuned.labels, len(self._tuned.modes.mass)
        return "many" if labels and not labels.copy_of.size else str(count)

    def _in_words(self) -> str:
        count, problems = self._mode_count(), len(self.problems)
        verdict = counted(problems, "problem") if problems else "no problems"
        return f"{count} mode{'s' * (count != '1')}, {verdict}"

    def _rows(self) -> dict[str, str]:
        count = self._mode_count()
        masses = ", ".join(f"{x:.1%}" for x in np.sort(self._tuned.modes.mass)[::-1][:5])
        return {
            "Modes": count + f", with masses of about {masses}" * count.isdigit(),
            "Local moves": self.kernel,
            "Restarts": f"through {self.rungs} tempered steps" if self.rungs else "direct",
            **({"Latents": listed(self.whitened)} if self.whitened else {}),
            **({"Tuning": f"{self.tuning_calls:,} calls"} if self.tuning_calls else {}),
        }

    def _repr_html_(self) -> str:
        return html_rows(self._rows()) + html_list("Problems", self.problems)

    def __repr__(self) -> str:
        rows = [*self._rows().items(), *(("Problem", x) for x in self.problems)]
        lines = (textwrap.fill(f"{k + ':':13}{x}", 78, subsequent_indent=" " * 13) for k, x in rows)
        return "Plan\n" + textwrap.indent("\n".join(lines), "  ")


def closing_line_of_plan(plan: Plan, prior: Normalisation) -> str:
    """Say what tuning found, in a few words. The draws will give the evidence its error."""
    last = [row.log_evidence for row in plan._tuned.history[-1:]]
    known = (
        not (plan.problems or prior.unnormalised or prior.unintegrated) and np.isfinite(last).any()
    )
    modes, verdict = plan._in_words().split(", ")
    evidence = f"log evidence about {last[0] - prior.log_prior:z.1f}, " if known else ""
    return f"{modes}, {evidence}{verdict} in tuning"


def unwrap(plan: Plan) -> Tuned:
    """Return what a public plan is a view of."""
    return plan._tuned
