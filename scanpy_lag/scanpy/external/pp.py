"""scanpy's `external.pp`, with Harmony starting from this package's PCA."""

import scanpy.external

from ..._drop_in.external_harmony import harmony_integrate
from ..._drop_in.modules import forward

__all__ = ["harmony_integrate"]
__getattr__, __dir__ = forward(scanpy.external.pp, __all__)
