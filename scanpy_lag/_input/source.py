"""Turn what the user passed into a `Source`: one matrix, with the names of its cells and genes.

The rest of the package sees only the `Source`. To accept a new kind of input:

- For a new container of a matrix and its names, as a DataFrame is, add a case to `find_source`. If
  results should come back in the same container, add one to `like_input` too.
- For a new way to store the matrix itself, as a Dask array is, write a subclass of `BlockMatrix` in
  `_matrix/`, and choose it in `open_matrix` (`_matrix/open.py`).
- For a new kind of values, as rates are, see the list of cases in `_counts/cases.py`.

Then add the input to `tests/input/test_source.py` and to docs/input.md.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd
from anndata import AnnData

from .._matrix.types import DaskArray, Matrix
from .._messages import RefusalError, WrongTypeError, option, require_key
from .._model.types import Ints


@dataclass(frozen=True)
class Source:
    """The matrix that a call is about, and where it came from."""

    matrix: Matrix
    #: What to call the matrix in a message.
    name: str
    obs_names: pd.Index
    #: None for a bare matrix.
    var_names: pd.Index | None
    #: None unless the matrix is part of an AnnData.
    adata: AnnData | None = None
    #: The matrix is `adata.X`, unless one of these two says otherwise.
    layer: str | None = None
    is_raw: bool = False


def find_source(data: AnnData | Matrix, layer: str | None = None) -> Source:
    """Pick the matrix to work on from an AnnData, a DataFrame or a bare matrix."""
    is_mudata = hasattr(data, "mod") and hasattr(data, "obs")
    if isinstance(data, AnnData) or is_mudata:
        require_anndata(data)  # which tells the user of a MuData to pass one modality
        return _anndata_source(data, layer)
    if layer is not None:
        msg = f"layer needs an AnnData, and got a {type(data).__name__}. Omit layer."
        raise WrongTypeError(msg)
    if isinstance(data, pd.DataFrame):
        return _frame_source(data)
    return _matrix_source(data)


def choose_source(adata: AnnData, layer: str | None, *, use_raw: bool) -> Source:
    """Give X, the layer or `.raw`, as scanpy's arguments of these names choose."""
    if not use_raw:
        return find_source(adata, layer)
    if layer is not None:
        msg = "use_raw is set, and so is layer. Omit use_raw."
        raise RefusalError(msg)
    if adata.raw is None:
        msg = "use_raw is set, and adata.raw is empty. Omit use_raw."
        raise RefusalError(msg)
    return raw_source(adata)


def raw_source(adata: AnnData) -> Source:
    """Pick the matrix of `adata.raw`."""
    return Source(
        matrix=adata.raw.X,
        name="adata.raw",
        obs_names=adata.obs_names,
        var_names=adata.raw.var_names,
        adata=adata,
        is_raw=True,
    )


def _anndata_source(adata: AnnData, layer: str | None) -> Source:
    if layer is None:
        matrix, name = adata.X, "adata.X"
    else:
        require_key(layer, adata.layers, "adata.layers", option("layer"))
        matrix, name = adata.layers[layer], f'adata.layers["{layer}"]'
    if matrix is None:
        msg = (
            f"adata.X is None. Name the layer that holds the counts with {option('layer', '...')}."
        )
        raise RefusalError(msg)
    return Source(
        matrix=matrix,
        name=name,
        obs_names=adata.obs_names,
        var_names=adata.var_names,
        adata=adata,
        layer=layer,
    )


def _frame_source(frame: pd.DataFrame) -> Source:
    return Source(
        matrix=_frame_values(frame),
        name="The DataFrame",
        obs_names=frame.index,
        var_names=frame.columns.astype(str),
    )


def _matrix_source(data: Matrix) -> Source:
    is_array = hasattr(data, "dtype") and not isinstance(data, pd.Series)
    matrix = with_known_shape(data if is_array else np.asarray(data))
    n_rows = matrix.shape[0] if matrix.shape else 0
    return Source(matrix=matrix, name="The matrix", obs_names=pd.RangeIndex(n_rows), var_names=None)


def genes_in_raw(adata: AnnData) -> Ints | None:
    """Give the position in `.raw` of each gene of `adata`, or None unless it has them all."""
    if adata.raw is None or adata.raw.X is None:
        return None
    raw_names = adata.raw.var_names
    if raw_names.equals(adata.var_names):
        return np.arange(adata.n_vars)
    if raw_names.is_unique:
        genes = raw_names.get_indexer(adata.var_names)
    else:
        genes = _match_rows(adata.var, adata.raw.var)
    return genes if (genes >= 0).all() and pd.Index(genes).is_unique else None


def _match_rows(var: pd.DataFrame, raw_var: pd.DataFrame) -> Ints:
    """Find each gene in a `.raw` that has duplicate names. Give -1 where that stays ambiguous.

    Genes of one name are told apart by the columns that both tables have, such as ids or means.
    A column that was changed after `.raw` was set, as the other genes show, is not used.
    """
    by_name = _find_unique(var.index, raw_var.index)
    found = by_name >= 0
    own, of_raw = [var.index], [raw_var.index]
    for name in set(var.columns) & set(raw_var.columns):
        values, raw_values = (np.asarray(column(each, name)).astype(str) for each in (var, raw_var))
        if np.array_equal(values[found], raw_values[by_name[found]]):
            own.append(values)
            of_raw.append(raw_values)
    return _find_unique(pd.MultiIndex.from_arrays(own), pd.MultiIndex.from_arrays(of_raw))


def _find_unique(wanted: pd.Index, known: pd.Index) -> Ints:
    """Give the position of each wanted entry, or -1 unless it is known exactly once."""
    once = np.flatnonzero(~known.duplicated(keep=False))
    return np.append(once, -1)[known[once].get_indexer(wanted)]


def with_known_shape(matrix: Matrix) -> Matrix:
    """Count the rows and columns of a Dask array that a lazy filter has left unknown."""
    if hasattr(matrix, "compute_chunk_sizes") and np.isnan(matrix.shape).any():
        return cast("DaskArray", matrix).copy().compute_chunk_sizes()
    return matrix


def require_anndata(adata: object) -> None:
    """Refuse anything but an AnnData to which results can be written."""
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
    """Return `values` in the kind of container that the user passed as `data`."""
    if isinstance(data, pd.DataFrame):
        return pd.DataFrame(np.asarray(values), index=data.index, columns=data.columns, copy=False)
    return values


def column(frame: pd.DataFrame, key: str) -> pd.Series:
    """Read one column of obs or var, even if `read_lazy` has left it on disk."""
    if not isinstance(frame, pd.DataFrame):
        frame = frame[[key]].to_memory()
    return frame[key]


def obs_column(adata: AnnData, key: str, argument: str) -> pd.Series:
    """Read the column of obs that the user named in `argument`, and refuse an unknown name."""
    require_key(key, adata.obs.columns, "adata.obs", argument)
    return column(adata.obs, key)


def _frame_values(frame: pd.DataFrame) -> Matrix:
    """Give a DataFrame's numbers as an array, without converting them if NumPy has their type."""
    for name, dtype in frame.dtypes.items():
        if dtype.kind not in "biuf":
            msg = f'Column "{name}" of the DataFrame is not numeric. Drop it, or make it the index.'
            raise WrongTypeError(msg)
    if all(isinstance(dtype, np.dtype) for dtype in frame.dtypes):
        values = frame.to_numpy()
        if values.dtype != object:
            return values
    return frame.to_numpy(dtype=np.float64, na_value=np.nan)
