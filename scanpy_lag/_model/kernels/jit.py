"""How kernels are compiled.

Kernels are serial and release the GIL; threads come from a pool above them. numba's own
threading layer is never started, because its default aborts the process when two threads enter
it, as Dask's do.

A kernel is optimised anew inside each kernel that calls it, and once more for each literal integer
that it is passed. So the large ones are called from Python alone. Each kind of allocation is
compiled too, so those of a first run are handed their arrays.
"""

import sys
from collections.abc import Callable
from typing import TypeVar, cast

import numba
from numba.core import event

from ..._settings import settings

F = TypeVar("F", bound=Callable[..., object])

# Enough for SIMD. Reassociation stays off: it would undo the range reduction in `exp`.
_FINITE_MATH = {"contract", "nnan", "ninf", "nsz"}


class _CompilationNotice(event.Listener):
    """Say once why the first call is slow. numba sends no event for a kernel in its cache."""

    said = False

    def on_start(self, started: event.Event) -> None:
        function = getattr(started.data["dispatcher"], "py_func", None)
        ours = str(getattr(function, "__module__", "")).startswith("scanpy_lag.")
        if ours and settings.progress and not self.said:
            self.said = True
            print(
                "scanpy_lag is compiling its kernels for this machine; later runs reuse them.",
                file=sys.stderr,
                flush=True,
            )

    def on_end(self, _: event.Event) -> None:
        pass


event.register("numba:compile", _CompilationNotice())


def _compile(function: F, **options: object) -> F:
    options.update(nogil=True, error_model="numpy", no_cfunc_wrapper=True)
    try:
        return cast("F", numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no writable cache folder anywhere: compile once per process
        return cast("F", numba.njit(**options)(function))


def kernel(function: F) -> F:
    """Compile a function whose numbers are all finite."""
    return _compile(function, fastmath=_FINITE_MATH)


def strict_kernel(function: F) -> F:
    """Compile a function that must notice NaN and infinity."""
    return _compile(function, fastmath=False)


def inline(function: F) -> F:
    """Compile a scalar helper into its callers, so that their loops vectorise."""
    return _compile(function, fastmath=_FINITE_MATH, forceinline=True, no_cpython_wrapper=True)
