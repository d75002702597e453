"""Set-up for the tests and for the examples in docstrings and the manual."""

import os

import matplotlib
import pytest
from matplotlib import pyplot as plt

matplotlib.use("Agg")


@pytest.hookimpl(wrapper=True)
def pytest_xdist_auto_num_workers(config):
    """Use worker processes only for the whole suite, and only if there are cores for several.

    Each worker takes seconds to start, which does not pay for the tests of a few files.
    """
    workers = yield
    named_files = config.args_source == pytest.Config.ArgsSource.ARGS
    return 0 if named_files or workers == 1 else workers


def pytest_xdist_setupnodes():
    """Keep the idle threads of one worker from taking the cores of the others."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("OMP_WAIT_POLICY", "passive")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")
