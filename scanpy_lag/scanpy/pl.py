"""scanpy's `pl`, with this package's own plots added."""

from typing import TYPE_CHECKING

import scanpy

from .._drop_in.forward import forward

if TYPE_CHECKING:
    from scanpy.plotting import *  # noqa: F403

from ..pl import depth_dependence, gene, prior

__all__ = ["depth_dependence", "gene", "prior"]
__getattr__, __dir__ = forward(scanpy.pl, __all__)
