"""`external.pp.harmony_integrate`. It stands apart because `scanpy.external` is slow to import."""

import inspect
from typing import Any

import numpy as np
import scanpy as sc
import scanpy.external
from anndata import AnnData

from .._input.covariates import as_names
from .._model.types import Floats
from .calls import tables
from .calls.call import Call, replaces
from .harmony import integrate


@replaces(scanpy.external.pp.harmony_integrate, tables.EXTERNAL_HARMONY)
def harmony_integrate(call: Call) -> None:
    """Run Harmony. If `basis` is this package's PCA, start from it with `key` removed.

    The result is in the axes of `basis`, which stays as it is. From scanpy 1.13 on, this is
    scanpy's own Harmony, unless the call has an option that only harmonypy takes.
    ``uns["lag_harmony"][adjusted_basis]["backend"]`` says what ran.
    """
    basis = call.obeyed.get("basis", "X_pca")
    adjusted_basis = call.obeyed.get("adjusted_basis", "X_pca_harmony")
    run = _scanpys_own if _scanpy_takes(call.passed_on) else _harmonypy

    def run_harmony(start: AnnData) -> None:
        start.obsm[adjusted_basis] = run(start, basis, call.obeyed["key"], call.passed_on)

    integrate(call, basis, run_harmony)


def _scanpy_takes(options: dict[str, Any]) -> bool:
    """From 1.13 on scanpy has a Harmony of its own, but it lacks some of harmonypy's options."""
    function = getattr(sc.pp, "harmony_integrate", None)
    return function is not None and options.keys() <= inspect.signature(function).parameters.keys()


def _scanpys_own(
    start: AnnData, basis: str, key: str | list[str], options: dict[str, Any]
) -> Floats:
    from anndata.acc import A

    batch = [A.obs[name] for name in as_names(key)]
    options = {"rng": 0} | options  # harmonypy, whose place it takes, is seeded too
    return sc.pp.harmony_integrate(start, batch, use=A.obsm[basis], out=True, **options)


def _harmonypy(start: AnnData, basis: str, key: str | list[str], options: dict[str, Any]) -> Floats:
    """Call harmonypy ourselves, because scanpy fails with its versions from 0.1 on."""
    try:
        import harmonypy
    except ImportError as error:
        msg = "harmony_integrate needs harmonypy. Run `pip install harmonypy`."
        raise ImportError(msg) from error

    # Every version takes components × cells, and only those before 0.1 also return that.
    scores = start.obsm[basis].astype(np.float64).T
    result = np.asarray(harmonypy.run_harmony(scores, start.obs, key, **options).Z_corr)
    return result.T if harmonypy.__version__.startswith("0.0.") else result
