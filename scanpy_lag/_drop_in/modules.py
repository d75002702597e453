"""Make the modules of `scanpy_lag.scanpy` offer every name and submodule that scanpy's have."""

import sys
import warnings
from collections.abc import Callable, Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

from .._messages import warn_at_the_caller

_OURS = "scanpy_lag.scanpy."
#: The modules that we replace.
_OWN = ("pl", "pp", "tl", "external", "external.pp")
#: scanpy's other names for three of them.
_LONG_NAMES = {"plotting": "pl", "preprocessing": "pp", "tools": "tl"}


def forward(
    original: ModuleType, exported: list[str]
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """Give a `__getattr__` and a `__dir__` that make a module offer all that `original` has.

    `exported` is that module's `__all__`. The names that `original` exports are added to it.
    """
    exported += sorted(set(getattr(original, "__all__", ())) - set(exported))

    def get(name: str) -> Any:  # noqa: ANN401
        if name in vars(original):
            return vars(original)[name]
        # scanpy warns of a deprecated name at the line that asks for it, which would be this one.
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = getattr(original, name)
        for each in caught:
            warn_at_the_caller(str(each.message), each.category)
        return found

    def names() -> list[str]:
        return sorted({*dir(original), *exported})

    return get, names


class ScanpySubmodules(MetaPathFinder, Loader):
    """Let `import scanpy_lag.scanpy.x.y` give scanpy's own `x.y`, and never a second copy of it."""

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
