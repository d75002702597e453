"""Threads, memory and logs, where other jobs run too."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import dask.array as da
import joblib
import pytest
from threadpoolctl import threadpool_info

import scanpy_lag as sl
from scanpy_lag._matrix import memory
from scanpy_lag._model import row_scaling
from scanpy_lag._model.kernels.parallel import map_in_threads
from scanpy_lag._model.pca import axes
from tests import data
from tests.checks import close, refused

LIMITS = ["NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK"]


@pytest.fixture
def many_cores(monkeypatch):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 16)
    monkeypatch.setattr("scanpy_lag._matrix.local._BLOCK_NON_ZEROS", 1000)
    for name in LIMITS:
        monkeypatch.delenv(name, raising=False)
    yield
    sl.settings.n_jobs = None


def record_threads(monkeypatch, module, name):
    threads, function = set(), getattr(module, name)
    monkeypatch.setattr(
        module, name, lambda *args: threads.add(threading.get_ident()) or function(*args)
    )
    return threads


@pytest.mark.parametrize("name", LIMITS)
def test_the_default_obeys_the_environment(many_cores, monkeypatch, name):
    assert sl.settings.n_jobs == 16
    with monkeypatch.context() as patch:
        for text, expected in (("3", 3), ("4,2", 4), ("64", 16), ("", 16), ("0", 16)):
            patch.setenv(name, text)
            assert sl.settings.n_jobs == expected
    with pytest.raises(ValueError, match="n_jobs"):
        sl.settings.n_jobs = 0


@pytest.mark.parametrize("n_jobs", [1, 4])
def test_the_setting_reaches_functions_without_the_argument(adata, many_cores, monkeypatch, n_jobs):
    threads = record_threads(monkeypatch, row_scaling, "_to_block")
    sl.settings.n_jobs = n_jobs
    sl.pp.log1p(adata)
    sl.pl.gene(adata, "gene3", show=False)
    sl.pl.dotplot(adata, ["gene3"], "label", show=False)
    assert (threads == {threading.get_ident()}) == (n_jobs == 1)


def test_large_tasks_get_few_threads(fitted, many_cores, monkeypatch):
    threads = record_threads(monkeypatch, axes, "gram")
    monkeypatch.setattr("scanpy_lag._model.kernels.parallel._BYTES_IN_FLIGHT", 4 * 8 * 450**2)
    sl.pp.pca(fitted, 3)
    assert 1 <= len(threads) <= 2


@pytest.mark.parametrize("function", [sl.pp.latent_log, sl.pp.log1p])
@pytest.mark.parametrize(
    ("line", "folder", "files", "prefix"),
    [
        ("0::/job/step", "job", ("memory.max", "memory.current"), ""),
        ("4:memory:/job", "memory", ("memory.limit_in_bytes", "memory.usage_in_bytes"), "total_"),
    ],
)
def test_container_limits(adata, tmp_path, monkeypatch, function, line, folder, files, prefix):
    def use(active):
        stat = f"{prefix}shmem 300000\n{prefix}active_file {active}\n{prefix}inactive_file 100000"
        for name, text in zip((*files, "memory.stat"), ("1000000", "900000", stat), strict=True):
            (tmp_path / folder / name).write_text(text)

    (tmp_path / folder).mkdir()
    (tmp_path / "own").write_text(line)
    expected = function(adata.X)
    monkeypatch.setattr(memory, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    use(active=400_000)
    close(function(adata.X), expected)
    use(active=0)
    with refused(adata, "0.5 MB.*0.2 MB.*lazy=True.*check_memory", MemoryError):
        function(adata)
    monkeypatch.setattr(sl.settings, "check_memory", False)
    close(function(adata.X), expected)


@pytest.mark.parametrize("on_dask", [False, True])
def test_progress_bars_are_for_terminals(adata, capsys, monkeypatch, on_dask):
    def output(delay):
        monkeypatch.setattr("scanpy_lag._model.kernels.parallel.PROGRESS_DELAY", delay)
        sl.pp.latent_log(da.from_array(data.dense(adata.X), (100, -1)) if on_dask else adata)
        return capsys.readouterr().err

    output(1e6)  # may compile, and say so
    assert output(0) == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert output(1e6) == ""
    assert "Summarising counts" in output(0)
    monkeypatch.setattr(sl.settings, "progress", False)
    assert output(0) == ""


def test_overlapping_calls_give_blas_its_threads_back():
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
            calls.append(pool.submit(list, map_in_threads(task, [k], n_jobs=1, label="")))
            assert inside[k].wait(10)
        for k in range(2):  # the first in is the first out
            assert 1 in threads()
            leave[k].set()
            calls[k].result()
        assert threads() == before
