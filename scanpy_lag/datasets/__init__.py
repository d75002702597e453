"""Real counts that need no download. It imports nothing of this package."""

from ._pbmc700 import pbmc700

__all__ = ["pbmc700"]
