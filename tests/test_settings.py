"""The settings for threads and progress bars, which matter where other jobs run too."""

import sys
import threading

import joblib
import pytest

import scanpy_lag as sl
from scanpy_lag._model import row_scaling
from scanpy_lag._model.pca import axes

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


@pytest.mark.containers("csr", "dask")
def test_progress_bars_are_for_terminals(adata, capsys, monkeypatch, container):
    def output(delay):
        monkeypatch.setattr("scanpy_lag._model.kernels.parallel.PROGRESS_DELAY", delay)
        sl.pp.latent_log(container(adata))
        return capsys.readouterr().err

    output(1e6)  # may compile, and say so
    assert output(0) == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert output(1e6) == ""
    assert "Summarising counts" in output(0)
    monkeypatch.setattr(sl.settings, "progress", False)
    assert output(0) == ""
