"""The kernels run in a read-only installation, and without the compiler."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import scanpy_lag as sl
from tests.checks import close

pytestmark = pytest.mark.slow


def test_without_any_writable_cache(tmp_path):
    """Files stand where the cache folders would go, which stops even root."""
    package = shutil.copytree(
        Path(sl.__file__).parent,
        tmp_path / "scanpy_lag",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    for folder in (*(path.parent for path in package.rglob("__init__.py")), tmp_path):
        (folder / "__pycache__").touch()
    env = os.environ | dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(tmp_path / "__pycache__"))
    env.pop("NUMBA_CACHE_DIR", None)
    code = "import scanpy_lag as sl; print(sl.__file__, sl.nlag([0], 1, sl.Prior(0, 1)).round(4))"
    run = subprocess.run(
        [sys.executable, "-c", code],
        cwd=tmp_path,
        env=env,
        text=True,
        capture_output=True,
        check=True,
    )
    assert run.stderr.count("is compiling its kernels") == 1
    assert run.stdout.strip().endswith(f"{package / '__init__.py'} [-0.5671]")


@pytest.mark.filterwarnings("ignore:.*row sums flattens")
def test_a_small_fit_without_the_compiler():
    counts = "np.random.default_rng(0).poisson([0.3, 2, 40], (60, 3))"
    code = f"import numpy as np, scanpy_lag as sl; print(*sl.pp.latent_log({counts}).ravel())"
    env = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    output = subprocess.check_output(
        [sys.executable, "-W", "error::RuntimeWarning", "-c", code], env=env
    )
    close(np.array(output.split(), float), sl.pp.latent_log(eval(counts)).ravel())
