"""scanpy's `external`, with Harmony starting from this package's PCA."""

import scanpy.external

from ..._drop_in.modules import forward
from . import pp

__all__ = ["pp"]
__getattr__, __dir__ = forward(scanpy.external, __all__)
