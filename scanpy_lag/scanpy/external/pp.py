"""scanpy's `external.pp`, with Harmony starting from this package's PCA."""

import scanpy.external

from ..._drop_in.forward import forward
from ..._drop_in.harmony import with_harmonypy

harmony_integrate = with_harmonypy(scanpy.external.pp.harmony_integrate)

__all__ = ["harmony_integrate"]
__getattr__, __dir__ = forward(scanpy.external.pp, __all__)
