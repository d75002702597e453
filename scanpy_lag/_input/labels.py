"""Read columns of obs as groups of cells, in the order in which scanpy would list them."""

import pandas as pd
from anndata import AnnData
from natsort import natsorted

from .source import obs_column


def is_text(column: pd.Series) -> bool:
    """Tell whether a column holds strings that have not yet been made categorical."""
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    return not categorical and pd.api.types.infer_dtype(column) == "string"


def as_categories(column: pd.Series) -> pd.Categorical:
    """Give the categories that occur. Text is ordered as scanpy does: "2" before "10"."""
    labels = pd.Categorical(column).remove_unused_categories()
    return labels.reorder_categories(natsorted(labels.categories)) if is_text(column) else labels


def read_groups(adata: AnnData, key: str, argument: str) -> pd.Categorical:
    """Read a column of obs as groups, with their names as strings."""
    return as_categories(obs_column(adata, key, argument)).rename_categories(str)
