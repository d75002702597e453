"""What the user passed, as a matrix with names: an AnnData, a DataFrame or a bare matrix."""

from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd
from anndata import AnnData

from .._matrix.types import DaskArray, Matrix
from .._messages import RefusalError, WrongTypeError, require_key
from .._model.types import Ints


@dataclass(frozen=True)
class Source:
    matrix: Matrix
    #: What to call the matrix in a message.
    name: str
    obs_names: pd.Index
    #: None for a bare matrix.
    var_names: pd.Index | None
    adata: AnnData | None = None
    #: Where in `adata` the matrix is: X, unless one of these says otherwise.
    layer: str | None = None
    is_raw: bool = False


def find_source(data: AnnData | Matrix, layer: str | None = None) -> Source:
    """Pick the matrix to work on."""
    if isinstance(data, AnnData):
        require_anndata(data)
        if layer is not None:
            require_key(layer, data.layers, "adata.layers", "layer")
        matrix = data.X if layer is None else data.layers[layer]
        if matrix is None:
            msg = "adata.X is None. Name the layer that holds the counts with layer=."
            raise RefusalError(msg)
        name = "adata.X" if layer is None else f'adata.layers["{layer}"]'
        return Source(matrix, name, data.obs_names, data.var_names, data, layer)
    if hasattr(data, "mod") and hasattr(data, "obs"):
        require_anndata(data)
    if layer is not None:
        msg = f"layer needs an AnnData, and got a {type(data).__name__}. Omit layer."
        raise WrongTypeError(msg)
    if isinstance(data, pd.DataFrame):
        return Source(_frame_values(data), "The DataFrame", data.index, data.columns.astype(str))
    matrix = (
        data if hasattr(data, "dtype") and not isinstance(data, pd.Series) else np.asarray(data)
    )
    matrix = with_known_shape(matrix)
    n_rows = matrix.shape[0] if matrix.shape else 0
    return Source(matrix, "The matrix", pd.RangeIndex(n_rows), None)


def raw_source(adata: AnnData) -> Source:
    raw = adata.raw
    return Source(raw.X, "adata.raw", adata.obs_names, raw.var_names, adata, is_raw=True)


def genes_in_raw(adata: AnnData) -> Ints | None:
    """Give the position of each gene in `.raw`, if that has them all."""
    if adata.raw is None or adata.raw.X is None:
        return None
    known = adata.raw.var_names
    if known.equals(adata.var_names):
        return np.arange(adata.n_vars)
    if not (known.is_unique and adata.var_names.is_unique):
        return None
    genes = known.get_indexer(adata.var_names)
    return genes if (genes >= 0).all() else None


def with_known_shape(matrix: Matrix) -> Matrix:
    """Count the rows and columns of a Dask array that a lazy filter has left unknown."""
    if hasattr(matrix, "compute_chunk_sizes") and np.isnan(matrix.shape).any():
        return cast("DaskArray", matrix).copy().compute_chunk_sizes()
    return matrix


def require_anndata(adata: object) -> None:
    """Raise unless results can be written to `adata`."""
    if not isinstance(adata, AnnData):
        hint = (
            'Pass one modality, such as mdata["rna"].'
            if hasattr(adata, "mod")
            else "Pass an AnnData."
        )
        msg = f"Got a {type(adata).__name__}. {hint}"
        raise WrongTypeError(msg)
    if adata.isbacked and adata.is_view:
        msg = (
            "adata is a view of a backed file, and cannot hold results. Call adata.to_memory(), "
            "or open the file with anndata.experimental.read_lazy and subset that."
        )
        raise RefusalError(msg)


def like_input(data: Matrix, values: Matrix) -> Matrix:
    """Give a DataFrame its labels back."""
    if isinstance(data, pd.DataFrame):
        return pd.DataFrame(np.asarray(values), index=data.index, columns=data.columns, copy=False)
    return values


def column(frame: pd.DataFrame, key: str) -> pd.Series:
    """Read one column of obs or var, which `read_lazy` leaves on disk."""
    if not isinstance(frame, pd.DataFrame):
        frame = frame[[key]].to_memory()
    return frame[key]


def obs_column(adata: AnnData, key: str, argument: str) -> pd.Series:
    require_key(key, adata.obs.columns, "adata.obs", argument)
    return column(adata.obs, key)


def _frame_values(frame: pd.DataFrame) -> Matrix:
    if text := [name for name, dtype in frame.dtypes.items() if dtype.kind not in "biuf"]:
        msg = f'Column "{text[0]}" of the DataFrame is not numeric. Drop it, or make it the index.'
        raise WrongTypeError(msg)
    if all(isinstance(dtype, np.dtype) for dtype in frame.dtypes):
        values = frame.to_numpy()
        if values.dtype != object:
            return values
    return frame.to_numpy(dtype=np.float64, na_value=np.nan)
