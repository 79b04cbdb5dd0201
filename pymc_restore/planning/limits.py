"""A call spends no more than the sum of its limits."""

from typing import NamedTuple

import numpy as np

from pymc_restore.arguments.settings import Settings
from pymc_restore.budget.constants import FEWEST_CALLS

_CALLS_TO_TUNE, _SECONDS_TO_TUNE = 0.6, 0.5  # shares of a limit on the whole call
_LEAST_SECONDS = 0.1  # the share that sampling keeps, since a round of tuning can overrun


class Limits(NamedTuple):
    """The calls and the seconds that a stage may take."""

    calls: float = np.inf
    seconds: float = np.inf

    @classmethod
    def of(cls, calls: float | None, seconds: float | None) -> "Limits":
        """Take None for no limit."""
        return cls(calls or np.inf, seconds or np.inf)

    def on_tuning(self, settings: Settings) -> "Limits":
        """Return tuning's own limits, or else its share of these."""
        calls = settings.tuning_calls or np.floor(_CALLS_TO_TUNE * self.calls)
        return Limits(calls, settings.tuning_seconds or _SECONDS_TO_TUNE * self.seconds)

    def after_tuning(self, settings: Settings, calls: int, seconds: float) -> "Limits":
        """Return what is left for sampling, once tuning has spent so much."""
        calls, seconds = (
            calls * (not settings.tuning_calls),
            seconds * (not settings.tuning_seconds),
        )
        return Limits(
            self.calls - calls, max(self.seconds - seconds, _LEAST_SECONDS * self.seconds)
        )

    def refuse_too_few(self) -> None:
        """Raise if no plan can be made within these limits on tuning."""
        if self.calls < FEWEST_CALLS:
            raise ValueError(
                f"`max_calls` covers tuning too, and must then be at least "
                f"{int(FEWEST_CALLS / _CALLS_TO_TUNE) + 1}. Raise it, or give tuning a limit of "
                "its own as `tuning_calls`."
            )
