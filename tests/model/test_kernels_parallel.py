"""The pool of threads that runs the kernels."""

from concurrent.futures import ThreadPoolExecutor
from threading import Event

import pytest
from threadpoolctl import threadpool_info

from scanpy_lag._model.kernels import parallel


@pytest.fixture
def two_blas_threads():
    before = [library.num_threads for library in parallel._libraries()]
    parallel._set_threads([2] * len(before))
    yield
    parallel._set_threads(before)


def test_overlapping_calls_give_blas_its_threads_back(two_blas_threads):
    def threads():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    def task(k):
        inside[k].set()
        assert leave[k].wait(10)

    inside, leave = ([Event(), Event()] for _ in range(2))
    if (before := threads()) <= {1}:
        pytest.skip("BLAS has one thread here")
    with ThreadPoolExecutor(2) as pool:
        calls = []
        for k in range(2):
            calls.append(pool.submit(list, parallel.map_in_threads(task, [k], n_jobs=1, label="")))
            assert inside[k].wait(10)
        for k in range(2):  # the first in is the first out
            assert 1 in threads()
            leave[k].set()
            calls[k].result()
        assert threads() == before
