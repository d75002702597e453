"""The latent logarithm for scanpy: the log of the rate behind a count, in place of log(x + 1)."""

from . import datasets, pl, pp, tl
from ._arrays import fit_prior, lag, nlag
from ._prior import Prior
from ._settings import settings
from ._store.migrations.pickles import install_aliases as _install_aliases

__version__ = "0.6.0"
__all__ = ["Prior", "datasets", "fit_prior", "lag", "nlag", "pl", "pp", "settings", "tl"]

_install_aliases()
