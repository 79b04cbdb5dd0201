"""The Restore sampler for PyMC: mode weights, the evidence, and regenerative error bars."""

from pymc_restore._version import __version__
from pymc_restore.diagnostics.estimates import ess, evidence, mcse, summary
from pymc_restore.diagnostics.problems import diagnose
from pymc_restore.errors import RestoreError, RestoreWarning
from pymc_restore.step import RestoreStep

__all__ = [
    "RestoreError",
    "RestoreStep",
    "RestoreWarning",
    "__version__",
    "diagnose",
    "ess",
    "evidence",
    "mcse",
    "summary",
]
