"""The command line, the public names, the layers of the code, and a read-only install."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import scanpy_lag as sl
from tests.checks import close
from tests.scanpy.test_module import REPLACED

ROOT = Path(__file__).parents[1]


def test_public_names_are_those_of_the_reference():
    page = (ROOT / "docs" / "api.rst").read_text("utf-8")
    documented = set(re.findall(r"^\.\. auto\w+:: scanpy_lag\.([\w.]+)", page, re.MULTILINE))

    def public(module):
        return {name for name in vars(module) if not name.startswith("_")}

    modules = {"datasets", "pl", "pp", "tl"}
    names = {f"{module}.{name}" for module in modules for name in public(getattr(sl, module))}
    of_import = {name for name in documented if name.startswith("scanpy.")}
    assert names | (public(sl) - modules - {"scanpy"}) == documented - of_import
    replaced = {f"scanpy.{module}.{name}" for module in REPLACED for name in REPLACED[module]}
    aliases = {"scanpy.tl.pca", "scanpy.tl.louvain"}  # the page describes these in words
    assert of_import == (replaced - aliases) | {"scanpy.external.pp.harmony_integrate"}


def test_without_any_writable_cache(tmp_path):
    """Files stand where the cache folders would go, which stops even root."""
    package = shutil.copytree(
        ROOT / "scanpy_lag", tmp_path / "scanpy_lag", ignore=shutil.ignore_patterns("__pycache__")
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


def test_a_warning_points_at_the_line_of_the_caller(adata):
    with pytest.warns(UserWarning, match="collapsed") as caught:
        sl.pp.latent_log(adata, method="icm")
    assert caught[0].filename == __file__
