"""Run independent tasks on a pool of threads, in order, behind a progress bar."""

import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache, reduce
from typing import TypeVar

from threadpoolctl import LibController, ThreadpoolController

from ..._settings import settings

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # a notebook without ipywidgets gets the text bar
    from tqdm.auto import tqdm

T = TypeVar("T")
R = TypeVar("R")

PROGRESS_DELAY = 3.0  # seconds of work before a bar appears
# The memory that all running and waiting tasks may hold together, however many threads there are.
_BYTES_IN_FLIGHT = 2**29
# In `reduce_in_threads`, a thread merges the results of up to this many consecutive tasks.
_MAX_RUN = 4
# It merges fewer if that would leave fewer runs than this to share among the threads.
_MIN_RUNS = 16


def progress_bar(label: str, total: int | None) -> tqdm:
    """Make a bar that stays hidden unless the work is long and somebody is watching."""
    visible = settings.progress and _is_watched()
    return tqdm(desc=label, total=total, delay=PROGRESS_DELAY, leave=False, disable=not visible)


def _is_watched() -> bool:
    """Tell whether stderr is a terminal or a notebook, and not a log."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or bool(getattr(sys.stderr, "isatty", bool)())


def threads_for(task_bytes: int, n_jobs: int) -> int:
    """Give how many threads there is memory for, if each holds two tasks of this size."""
    return max(1, min(n_jobs, _BYTES_IN_FLIGHT // max(2 * task_bytes, 1)))


class _OneBlasThread:
    """A context in which BLAS uses one thread, because more would compete with our own threads.

    Several threads may be inside at once. The last to leave restores the earlier limits.
    """

    def __init__(self) -> None:
        self._lock, self._inside = threading.RLock(), 0
        self._before: list[int] = []

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._before = [each.num_threads for each in _libraries()]
                _set_threads([1] * len(self._before))
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                _set_threads(self._before)


one_blas_thread = _OneBlasThread()


@cache
def _libraries() -> list[LibController]:
    import scipy.linalg  # noqa: F401 (loads SciPy's own BLAS, for the controller to find)

    return ThreadpoolController().select(user_api="blas").lib_controllers


def _set_threads(numbers: list[int]) -> None:
    for library, n in zip(_libraries(), numbers, strict=True):
        library.set_num_threads(n)
        # From threadpoolctl 3.8 on, other threads could not undo this until we let go.
        if hasattr(library, "clear_controlling_thread"):
            library.clear_controlling_thread()


def map_in_threads(
    function: Callable[[T], R], tasks: Sequence[T], *, n_jobs: int, label: str
) -> Iterator[R]:
    """Yield `function(task)` in the order of `tasks`, so that sums do not depend on `n_jobs`.

    Few tasks are in flight at once, which bounds both memory and the wait after Ctrl-C.
    """

    def limited(task: T) -> R:
        with one_blas_thread:  # not around the loop, which an error may leave suspended for good
            return function(task)

    pending: deque[Future[R]] = deque()
    with progress_bar(label, len(tasks)) as bar, ThreadPoolExecutor(n_jobs) as pool:
        try:
            for position in range(len(tasks)):
                if min(n_jobs, len(tasks)) == 1:
                    yield limited(tasks[position])
                else:
                    for task in tasks[position + len(pending) : position + 2 * n_jobs]:
                        pending.append(pool.submit(limited, task))
                    yield pending.popleft().result()
                bar.update()
        finally:
            pool.shutdown(cancel_futures=True)


def reduce_in_threads(
    function: Callable[[T], R],
    merge: Callable[[R, R], R],
    tasks: Sequence[T],
    *,
    n_jobs: int,
    label: str,
) -> R:
    """Combine the results of all tasks with `merge`, in an order that does not depend on `n_jobs`.

    Each thread merges a run of consecutive tasks itself, so that the main thread has less to do.
    """

    def of_run(run: slice) -> R:
        return reduce(merge, map(function, tasks[run]))

    runs = spans(len(tasks), min(_MAX_RUN, max(1, len(tasks) // _MIN_RUNS)))
    return reduce(merge, map_in_threads(of_run, runs, n_jobs=n_jobs, label=label))


def even_size(total: int, size: int) -> int:
    """Adjust `size` so that it cuts `total` into one part, or an even number of equal parts.

    Two threads then finish at the same time.
    """
    n_parts = max(1, 2 * round(total / size / 2))
    return max(1, ceil_div(total, n_parts))


def ceil_div(total: int, size: int) -> int:
    """Divide and round up: give how many parts of `size` it takes to hold `total`."""
    return -(-total // size)


def spans(total: int, size: int) -> list[slice]:
    """Cut `range(total)` into slices of `size`."""
    return [slice(start, min(start + size, total)) for start in range(0, total, size)]
