"""Options that apply to every function."""

import os
from numbers import Integral

import joblib

# Job schedulers and administrators limit a process's threads with these.
_THREAD_LIMITS = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK")


class Settings:
    """Options that apply to every function, as ``scanpy_lag.settings``."""

    __slots__ = ("_n_jobs", "check_memory", "notes", "progress")

    def __init__(self) -> None:
        #: Show progress bars in a terminal or notebook, and say when kernels are compiled.
        self.progress = True
        #: Refuse a result that does not seem to fit in memory.
        self.check_memory = True
        #: Say once if an argument hands a step back to scanpy.
        self.notes = True
        self._n_jobs: int | None = None

    @property
    def n_jobs(self) -> int:
        """The threads of any call that does not name its own. Set None to restore the default."""
        return _allowed_threads() if self._n_jobs is None else count_threads(self._n_jobs)

    @n_jobs.setter
    def n_jobs(self, n_jobs: int | None) -> None:
        count_threads(n_jobs)
        self._n_jobs = n_jobs

    def __repr__(self) -> str:
        return (
            f"Settings(progress={self.progress}, check_memory={self.check_memory}, "
            f"notes={self.notes}, n_jobs={self.n_jobs})"
        )


settings = Settings()


def count_threads(n_jobs: int | None) -> int:
    """Resolve `n_jobs`: None is the setting, -1 all that this process may use, -2 all but one."""
    if n_jobs is None:
        return settings.n_jobs
    if not isinstance(n_jobs, Integral) or n_jobs == 0:
        msg = f"n_jobs is {n_jobs!r}. Give a number of threads, or None for the default."
        raise ValueError(msg)
    return int(n_jobs) if n_jobs > 0 else max(1, _allowed_threads() + 1 + int(n_jobs))


def _allowed_threads() -> int:
    # OMP_NUM_THREADS may list a number for each level of nesting.
    given = (os.environ.get(name, "").split(",")[0].strip() for name in _THREAD_LIMITS)
    return min([joblib.cpu_count(), *(int(text) for text in given if text.isdigit() and int(text))])
