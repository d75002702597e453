"""The kernels run after an upgrade, in a read-only installation, and without the compiler."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import scanpy_lag as sl
from scanpy_lag._model.kernels.jit import SHARED_SOURCES
from tests.checks import close

PACKAGE = Path(sl.__file__).parent
DECORATORS = {"kernel", "strict_kernel", "inline"}


@pytest.fixture
def package(tmp_path):
    """A copy of the package, with nothing compiled."""
    ignored = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(PACKAGE, tmp_path / "scanpy_lag", ignore=ignored)


def files_compiled_into(path):
    """Find the files whose names this file's kernels use, directly or through constants."""
    imported, constants, used = {}, {}, set()
    for node in ast.parse(path.read_text()).body:
        names = {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}
        if isinstance(node, ast.ImportFrom) and node.level:
            module = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for alias in node.names:
                source = module / alias.name if module.is_dir() else module
                imported[alias.asname or alias.name] = source.with_suffix(".py")
        elif isinstance(node, ast.Assign):
            constants |= dict.fromkeys(ast.unparse(node.targets[0]).strip("()").split(", "), names)
        elif DECORATORS & set(map(ast.unparse, getattr(node, "decorator_list", []))):
            used |= names
    for name in reversed(constants):
        used |= constants[name] if name in used else set()
    return {imported[name] for name in used & set(imported)}


def test_the_digest_covers_every_file_that_kernels_take_something_from():
    shared = set().union(*map(files_compiled_into, PACKAGE.rglob("*.py")))
    shared.remove(PACKAGE / "_model/types.py")  # it has only annotations
    assert shared == {PACKAGE / "_model" / name for name in SHARED_SOURCES}


@pytest.mark.slow
def test_a_changed_helper_reaches_cached_kernels_and_another_change_compiles_nothing(package):
    code = "import scanpy_lag as sl; print(sl.nlag([0], 1, sl.Prior(0, 1)).round(4))"

    def run_after_adding(text, name):
        with (package / name).open("a") as file:
            file.write(text)
        command = [sys.executable, "-c", code]
        return subprocess.run(command, cwd=package.parent, text=True, capture_output=True)

    assert run_after_adding("", "__init__.py").stdout.strip() == "[-0.5671]"
    assert not run_after_adding("# a comment\n", "_model/design.py").stderr
    wrong_step = "@inline\ndef refined_omega(a, v):\n    return -1.0\n"
    assert run_after_adding(wrong_step, "_model/kernels/special.py").stdout.strip() == "[-1.]"


@pytest.mark.slow
def test_without_any_writable_cache(package, tmp_path):
    """Files stand where the cache folders would go, which stops even root."""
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


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*each value is a share")
def test_a_small_fit_without_the_compiler():
    counts = "np.random.default_rng(0).poisson([0.3, 2, 40], (60, 3))"
    code = f"import numpy as np, scanpy_lag as sl; print(*sl.pp.latent_log({counts}).ravel())"
    env = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    output = subprocess.check_output(
        [sys.executable, "-W", "error::RuntimeWarning", "-c", code], env=env
    )
    close(np.array(output.split(), float), sl.pp.latent_log(eval(counts)).ravel())
