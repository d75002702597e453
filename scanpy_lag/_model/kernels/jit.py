"""The decorators that compile our kernels. A *kernel* is a function that numba compiles.

Kernels are serial and release the GIL, and `parallel.py` runs them on a pool of threads. We never
start numba's own threading layer, because its default aborts the process when two threads enter it,
as Dask's threads do.

Users wait for compilation on their first call, and two habits keep that wait short:

- Call large kernels from Python, not from other kernels. numba optimises a kernel anew inside each
  caller, and once more for each literal integer that it is passed (hence `np.int64(1)`).
- Allocate arrays in Python and pass them in, because each kind of allocation is compiled too.

numba's cache does not notice a change to a kernel or constant in another file. After editing one,
delete the `__pycache__` folders of its callers.
"""

import sys
from collections.abc import Callable
from typing import TypeVar, cast

import numba
from numba.core import event

from ..._settings import settings

F = TypeVar("F", bound=Callable[..., object])

# The fast-math flags that loops need in order to use SIMD. We leave out reassociation, because it
# would undo the range reduction in `special.exp`.
_FINITE_MATH = {"contract", "nnan", "ninf", "nsz"}


class _CompilationNotice(event.Listener):
    """Say once why the first call is slow. numba sends no event for a kernel in its cache."""

    already_printed = False

    def on_start(self, started: event.Event) -> None:
        function = getattr(started.data["dispatcher"], "py_func", None)
        ours = str(getattr(function, "__module__", "")).startswith("scanpy_lag.")
        if ours and settings.progress and not self.already_printed:
            self.already_printed = True
            print(
                "scanpy_lag is compiling its kernels for this machine; later runs reuse them.",
                file=sys.stderr,
                flush=True,
            )

    def on_end(self, _: event.Event) -> None:
        pass


event.register("numba:compile", _CompilationNotice())


def _compile(function: F, **options: object) -> F:
    """Compile lazily, at the first call, and cache the result on disk if that is possible."""
    options.update(nogil=True, error_model="numpy", no_cfunc_wrapper=True)
    try:
        return cast("F", numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no writable cache folder anywhere: compile once per process
        return cast("F", numba.njit(**options)(function))


def kernel(function: F) -> F:
    """Compile a function that may assume that it meets no NaN and no infinity."""
    return _compile(function, fastmath=_FINITE_MATH)


def strict_kernel(function: F) -> F:
    """Compile a function that must notice NaN and infinity."""
    return _compile(function, fastmath=False)


def inline(function: F) -> F:
    """Compile a scalar helper into its callers, so that their loops vectorise."""
    return _compile(function, fastmath=_FINITE_MATH, forceinline=True, no_cpython_wrapper=True)
