"""Let `import scanpy_lag.scanpy.x.y` give scanpy's own `x.y`, and never a second copy of it."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType

_OURS = "scanpy_lag.scanpy."
#: The modules that we replace.
_OWN = ("pl", "pp", "tl", "external", "external.pp")
#: scanpy's other names for three of them.
_LONG_NAMES = {"plotting": "pl", "preprocessing": "pp", "tools": "tl"}


class ScanpySubmodules(MetaPathFinder, Loader):
    """An importer for each submodule of scanpy that we do not replace."""

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        name = fullname.removeprefix(_OURS)
        if not fullname.startswith(_OURS) or name in _OWN or find_spec(f"scanpy.{name}") is None:
            return None
        return ModuleSpec(fullname, self)

    def exec_module(self, module: ModuleType) -> None:
        """Put the real module in place of the empty one. `import` returns what it finds there."""
        name = module.__name__.removeprefix(_OURS)
        real = _OURS + _LONG_NAMES[name] if name in _LONG_NAMES else f"scanpy.{name}"
        sys.modules[module.__name__] = import_module(real)
