"""A `Source` is one matrix of the user's, with the names of its cells and genes.

To accept a new kind of input:

- For a new container of a matrix and its names, as a DataFrame is, add a case to `bare_source`. If
  results should come back in the same container, add one to `like_input` too.
- For a new way to store the matrix itself, as a Dask array is, write a subclass of `BlockMatrix` in
  `_matrix/`, and choose it in `open_matrix` (`_matrix/open.py`).
- For a new kind of values, as rates are, see the list of cases in `_counts/cases.py`.

Then add the input to `tests/input/test_source.py` and to docs/input.md.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd
from anndata import AnnData

from .._matrix.types import DaskArray, Matrix
from .._messages import RefusalError, WrongTypeError, require_key
from .._model.types import Floats, Ints


@dataclass(frozen=True)
class Source:
    """The matrix that a call is about, and where it came from."""

    matrix: Matrix
    #: What to call the matrix in a message.
    name: str
    obs_names: pd.Index
    #: None for a bare matrix.
    var_names: pd.Index | None
    #: The var and varm of the matrix's genes. None unless it is X, a layer or `.raw`.
    var: pd.DataFrame | None = None
    varm: Mapping[str, Any] | None = None
    layer: str | None = None
    is_raw: bool = False

    @property
    def is_x(self) -> bool:
        return self.var is not None and self.layer is None and not self.is_raw


def bare_source(data: Matrix) -> Source:
    """Describe a DataFrame, or a matrix that has no names."""
    if isinstance(data, pd.DataFrame):
        return Source(_frame_values(data), "The DataFrame", data.index, data.columns.astype(str))
    is_array = hasattr(data, "dtype") and not isinstance(data, pd.Series)
    matrix = with_known_shape(data if is_array else np.asarray(data))
    return Source(matrix, "The matrix", pd.RangeIndex(matrix.shape[0] if matrix.shape else 0), None)


def genes_in_raw(var: pd.DataFrame, raw_var: pd.DataFrame) -> Ints | None:
    """Give the position in `.raw` of each gene of `var`, or None unless it has them all."""
    if raw_var.index.equals(var.index):
        return np.arange(len(var.index))
    if raw_var.index.is_unique:
        genes = raw_var.index.get_indexer(var.index)
    else:
        genes = _match_rows(var, raw_var)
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


def obs_column(obs: pd.DataFrame, key: str, argument: str) -> pd.Series:
    """Read the column of obs that the user named in `argument`, and refuse an unknown name."""
    require_key(key, obs.columns, "adata.obs", argument)
    return column(obs, key)


def read_numbers(frame: pd.DataFrame | None, key: str) -> Floats | None:
    """Copy a column of obs or var as floats, with NaN in its gaps. Give None if there is none."""
    if frame is None or key not in frame.columns:
        return None
    return column(frame, key).to_numpy(float, na_value=np.nan, copy=True)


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
