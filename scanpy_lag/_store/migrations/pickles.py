"""The module paths that old pickles name.

A pickle refers to each class and function by its module and name, so moving one breaks the pickles
that earlier releases wrote. When Python fails to find one of our modules, it asks `_AliasImporter`,
which makes a stand-in from the table `MOVED`. Nothing is imported until a pickle asks for it.

Only data is covered: priors, lazy layers and the objects that hold them. If you move or delete a
module that such a pickle names, add its path to `MOVED`. tests/store/test_store_pickles.py checks
it.
"""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PACKAGE = "scanpy_lag"

_WRITTEN_VALUES = {
    "LatentLogsWritten": "_store.written_values.LatentLogsWritten",
    "Log1pWritten": "_store.migrations.log1p_forms.Log1pWritten",
}
#: For each module that is gone, the names that it held and where each of them is now.
MOVED: dict[str, dict[str, str]] = {
    # Release 0.1
    "_data.blocks": {"Door": "_model.row_scaling.RowScaling"},
    "_data.covariates": {"Covariate": "_input.covariates.Covariate"},
    "_data.dask_counts": {
        "_identity": "_matrix.dask_graph._identity",
        "_run": "_matrix.dask_matrix._run",
    },
    "_data.lazy": {"_chunk": "_matrix.lazy._chunk", "_pack": "_matrix.lazy._pack"},
    "_data.named_prior": {"NamedPrior": "_store.named_prior.NamedPrior"},
    "_model.depth_basis": {
        "Cells": "_model.compress.depth_basis.CellCoordinates",
        "Strata": "_model.compress.depth_basis.Strata",
    },
    "_model.tied": {"Tied": "_store.migrations.log1p_forms.DenseForm"},
    "_model.transform": {"Transform": "_model.values.latent_logs.LatentLogs"},
    "_model.uncertainty": {"ErrorBars": "_model.values.uncertainty.ErrorBars"},
    # Release 0.2
    "_input.columns.covariates": {"Covariate": "_input.covariates.Covariate"},
    # Releases 0.2 and 0.3
    "_matrix.blocks": {"RowScaling": "_model.row_scaling.RowScaling"},
    "_matrix.dask_counts": {
        "_run": "_matrix.dask_matrix._run",
        "_to_csr": "_matrix.dask_matrix._to_csr",
    },
    "_model.values.tied": {"Tied": "_store.migrations.log1p_forms.DenseForm"},
    # Release 0.4
    "_counts.invert": {"_Inverse": "_counts.recover.invert._Inverse"},
    "_counts.written_values": _WRITTEN_VALUES,
    # Release 0.5
    "_counts.recover.written_values": _WRITTEN_VALUES,
    # Releases 0.4 and 0.5
    "_model.values.log1p_values": {"Log1pValues": "_store.migrations.log1p_forms.DenseForm"},
    "_model.values.sparse_log1p": {"SparseLog1p": "_store.migrations.log1p_forms.SparseForm"},
    "_matrix.elementwise": {
        "Elementwise": "_store.migrations.log1p_forms.SparseFormTask",
        "_chunk": "_store.migrations.log1p_forms.chunk_of_sparse_form",
    },
}


class _AliasImporter(MetaPathFinder, Loader):
    """Imports the modules in `MOVED`, and the folders that held them."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        old_paths = [f"{_PACKAGE}.{module}" for module in MOVED]
        is_folder = any(old_path.startswith(f"{name}.") for old_path in old_paths)
        if name in old_paths or is_folder:
            return ModuleSpec(name, self, is_package=is_folder)
        return None

    def exec_module(self, module: ModuleType) -> None:
        old_path = module.__name__.removeprefix(f"{_PACKAGE}.")
        for old_name, new_path in MOVED.get(old_path, {}).items():
            new_module, _, new_name = new_path.rpartition(".")
            setattr(module, old_name, getattr(import_module(f"{_PACKAGE}.{new_module}"), new_name))


def install_aliases() -> None:
    """Make the old paths importable. The importer comes last, so a real module always wins."""
    sys.meta_path.append(_AliasImporter())


def has_attributes_of_a_prior(state: dict[str, Any]) -> bool:
    """Releases 0.1 and 0.2 pickled a `Prior`'s attributes as they are, and not its table."""
    return "_named" in state
