"""Read depths (library sizes) from a column or a vector, and check them against the counts."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scanpy import logging

from .._messages import RefusalError, WrongTypeError, option, some_cells
from .._model.types import Floats
from .source import Source, column, obs_column

#: A `target_sum` below this says that the depths are in a unit of the user's own, such as millions.
OWN_UNIT = 100.0
#: scanpy's QC and filter functions, and Seurat, store library sizes under these names.
_USUAL_COLUMNS = ("total_counts", "n_counts", "nCount_RNA")
#: The median of size factors lies in this range, even after cells were dropped. The log10 of any
#: real library size is above it.
_SIZE_FACTOR_RANGE = (0.4, 1.8)
#: The log2 of any library size is below this.
_MAX_LOG_DEPTH = 40.0
#: Depths that are this many times smaller than the row sums must be in some other unit.
_FAR_BELOW = 5.0


@dataclass(frozen=True)
class Depth:
    """Depths that the user has passed, one for each cell."""

    values: Floats
    #: What to call them in a message.
    name: str

    def are_size_factors(self, totals: Floats) -> bool:
        """Tell whether the values are around 1, in the cells whose `totals` are not 0."""
        values = self.values[totals > 0]
        low, high = _SIZE_FACTOR_RANGE
        return bool(values.size and low < np.median(values) < high)


def read_depth(
    source: Source,
    obs: pd.DataFrame | None,
    depth_key: str | ArrayLike,
    argument: str = "depth_key",
) -> Depth:
    """Read a column of obs or a vector. Refuse it unless all values are finite and not negative."""
    if not isinstance(depth_key, str):
        name = argument
        series = _as_series(depth_key, source.obs_names, argument)
    elif obs is not None:
        name = f'adata.obs["{depth_key}"]'
        series = obs_column(obs, depth_key, option("depth_key"))
    else:
        msg = (
            f'depth_key="{depth_key}" names a column, but a matrix has no obs. Pass a vector of '
            "depths."
        )
        raise WrongTypeError(msg)
    values = _as_numbers(series)
    faults = (
        (np.isnan(values) & series.notna().to_numpy(), "is not a number"),
        (np.isnan(values), "is missing (NaN)"),
        (np.isinf(values), "is infinite"),
        (values < 0, "is negative"),
    )
    for has_fault, fault in faults:
        if has_fault.any():
            msg = (
                f"{name} {fault} for {some_cells(has_fault, source.obs_names)}, starting with "
                f"{series.iloc[has_fault.argmax()]}. Give each its library size, not logged or "
                "centred."
            )
            raise RefusalError(msg)
    return Depth(values, name)


def usual_depths(obs: pd.DataFrame) -> list[Floats]:
    """Read those columns of obs that usually hold library sizes, and whose values could be such."""
    columns = [_as_numbers(column(obs, key)) for key in _USUAL_COLUMNS if key in obs.columns]
    return [values for values in columns if _could_be_depths(values)]


def require_depth_where_counts(depth: Depth, totals: Floats, source: Source) -> None:
    """Refuse a depth of 0 for a cell that has counts. `totals` are the cells' total counts."""
    lacks_depth = (totals > 0) & (depth.values == 0)
    if lacks_depth.any():
        msg = (
            f"{depth.name} is 0 for {some_cells(lacks_depth, source.obs_names)} with counts. "
            "Give each its library size, or drop those cells."
        )
        raise RefusalError(msg)


def check_depth(depth: Depth, totals: Floats, source: Source, *, own_unit: bool) -> Floats:
    """Give the user's depths as library sizes, for cells whose counts sum to `totals`.

    Size factors are scaled to the counts, and logged depths are refused. With `own_unit`, the
    user's `target_sum` says that small depths are meant as they are, so neither happens.
    """
    require_depth_where_counts(depth, totals, source)
    values, has_counts = depth.values, totals > 0
    if own_unit or not has_counts.any() or np.allclose(values, totals, rtol=1e-3):
        return values
    median = np.median(values[has_counts])
    if depth.are_size_factors(totals):
        scale = totals.sum() / values.sum()
        logging.info(
            f"{depth.name} looks like size factors (median {median:.2f}), so it was multiplied by "
            f"{scale:,.1f} to match the total count. Pass library sizes to set the unit yourself."
        )
        return values * scale
    are_far_below_totals = np.median(totals[has_counts]) > _FAR_BELOW * median
    are_fractional = (values % 1).any()
    if values.max() < _MAX_LOG_DEPTH and (are_far_below_totals or are_fractional):
        msg = (
            f"{depth.name} is too small for a library size in "
            f"{some_cells(has_counts, source.obs_names)}: its median is {median:.3g}. If these are "
            "log depths, undo the log; if they are in millions, multiply by 1e6; or omit "
            f"{option('depth_key')}."
        )
        raise RefusalError(msg)
    return values


def _could_be_depths(values: Floats) -> bool:
    return bool(np.isfinite(values).all() and values.min() >= 0 and values.max() > 0)


def _as_series(depths: ArrayLike, obs_names: pd.Index, argument: str) -> pd.Series:
    """Put a vector in the order of the cells: by name if it names them all, or else by position."""
    if isinstance(depths, pd.Series) and obs_names.is_unique and depths.index.is_unique:
        cells_have_names = not isinstance(obs_names, pd.RangeIndex)
        if cells_have_names and obs_names.isin(depths.index).all():
            return depths.loc[obs_names]
    vector = np.asarray(depths)
    if vector.shape not in ((len(obs_names),), (len(obs_names), 1)):
        msg = (
            f"{argument} has shape {vector.shape}, for {len(obs_names):,} rows. Give one depth "
            "for each."
        )
        raise RefusalError(msg)
    return pd.Series(vector.ravel())


def _as_numbers(series: pd.Series) -> Floats:
    """Convert a column to floats, parsing text and categories. What is no number becomes NaN."""
    if series.dtype.kind in "bmMc":  # booleans, durations, dates and complex numbers
        return np.full(len(series), np.nan)
    if series.dtype.kind not in "iuf":
        series = pd.to_numeric(series.astype(object), errors="coerce")
    return series.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
