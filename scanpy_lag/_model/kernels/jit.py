"""The decorators that compile our kernels. A *kernel* is a function that numba compiles.

Kernels are serial and release the GIL, and `parallel.py` runs them on a pool of threads. We never
start numba's own threading layer, because its default aborts the process when two threads enter it,
as Dask's threads do.

Users wait for compilation on their first call, and two habits keep that wait short:

- Call large kernels from Python, not from other kernels. numba optimises a kernel anew inside each
  caller, and once more for each literal integer that it is passed (hence `np.int64(1)`).
- Allocate arrays in Python and pass them in, because each kind of allocation is compiled too.

numba compiles a cached kernel again only if the kernel's own file has changed. But a kernel also
holds the helpers and constants that it takes from other files, and pip leaves the cache in place
when it upgrades them. So we add a digest of those files to the name under which a kernel is cached.
"""

import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar, cast

import numba
from numba.core import event

from ..._settings import settings

F = TypeVar("F", bound=Callable[..., object])

# The fast-math flags that loops need in order to use SIMD. We leave out reassociation, because it
# would undo the range reduction in `special.exp`.
_FINITE_MATH = {"contract", "nnan", "ninf", "nsz"}
#: The files of `_model/` whose helpers, constants or tuples are compiled into other files' kernels.
#: A test checks that none is missing.
SHARED_SOURCES = (
    "kernels/jit.py",
    "kernels/simd.py",
    "kernels/single.py",
    "kernels/special.py",
    "compress/bins.py",
    "compress/count_grid.py",
    "compress/depth_basis.py",
    "compress/points.py",
    "fit/likelihood.py",
    "paper.py",
)
_SHARED_DIGEST = hashlib.sha256(
    b"".join((Path(__file__).parents[1] / name).read_bytes() for name in SHARED_SOURCES)
).hexdigest()[:8]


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
    function.__qualname__ += f"_{_SHARED_DIGEST}"  # numba names the cache's files after this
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
