"""Plots. It may import `_prior` and all below that."""

from ._depth_dependence import depth_dependence
from ._dotplot import dotplot
from ._gene import gene
from ._prior import prior
from ._volcano import volcano

__all__ = ["depth_dependence", "dotplot", "gene", "prior", "volcano"]
