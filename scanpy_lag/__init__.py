"""The latent logarithm for scanpy: the log of the rate behind a count, in place of log(x + 1)."""

from . import _legacy, datasets, pl, pp, tl
from ._arrays import fit_prior, lag, nlag
from ._prior import Prior
from ._settings import settings

__version__ = "0.5.0"
__all__ = ["Prior", "datasets", "fit_prior", "lag", "nlag", "pl", "pp", "settings", "tl"]

_legacy.install_aliases()
