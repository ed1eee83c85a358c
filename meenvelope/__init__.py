"""Mixed effects envelope models for multivariate longitudinal regression."""

from meenvelope._version import __version__
from meenvelope._warnings import BootstrapWarning, ConvergenceWarning, DataWarning, MeenvelopeWarning

__all__ = ["BootstrapWarning", "ConvergenceWarning", "DataWarning", "MeenvelopeWarning", "__version__"]
