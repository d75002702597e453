"""Read library sizes from a column or a vector, and check them against the counts."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._messages import RefusalError, WrongTypeError, some_cells, warn
from .._model.types import Floats
from .source import Source, column, obs_column

#: With a `target_sum` below this, depths are in a unit of the user's own.
OWN_UNIT = 100.0
# scanpy's QC and filter functions, and Seurat, write library sizes under these names.
_USUAL_COLUMNS = ("total_counts", "n_counts", "nCount_RNA")
_SIZE_FACTORS = (0.4, 1.8)  # their median, allowing for cells dropped since; log10(100) is above
_MAX_LOG_DEPTH = 40.0  # above log2 of any library
_FAR_BELOW = 5.0  # depths this many times below the row sums are in some other unit


@dataclass(frozen=True)
class Depth:
    values: Floats
    #: What to call them in a message.
    name: str

    def are_size_factors(self, totals: Floats) -> bool:
        filled = self.values[totals > 0]
        return bool(filled.size and _SIZE_FACTORS[0] < np.median(filled) < _SIZE_FACTORS[1])


def read_depth(source: Source, depth_key: str | ArrayLike, argument: str = "depth_key") -> Depth:
    """Read finite, non-negative numbers, one for each cell."""
    if not isinstance(depth_key, str):
        name, given = argument, _as_series(depth_key, source.obs_names, argument)
    elif source.adata is None:
        msg = (
            f'depth_key="{depth_key}" names a column, but a matrix has no obs. Pass a vector of '
            "depths."
        )
        raise WrongTypeError(msg)
    else:
        name, given = f'adata.obs["{depth_key}"]', obs_column(source.adata, depth_key, "depth_key")
    values = _as_numbers(given)
    for bad, found in (
        (np.isnan(values) & given.notna().to_numpy(), "is not a number"),
        (np.isnan(values), "is missing (NaN)"),
        (np.isinf(values), "is infinite"),
        (values < 0, "is negative"),
    ):
        if bad.any():
            msg = (
                f"{name} {found} for {some_cells(bad, source.obs_names)}, starting with "
                f"{given.iloc[bad.argmax()]}. Give each its library size, not logged or centred."
            )
            raise RefusalError(msg)
    return Depth(values, name)


def usual_depths(source: Source) -> list[Floats]:
    """Read the columns that often hold what `normalize_total` divided by."""
    if source.adata is None:
        return []
    obs = source.adata.obs
    found = [_as_numbers(column(obs, key)) for key in _USUAL_COLUMNS if key in obs.columns]
    return [
        values for values in found if np.isfinite(values).all() and values.min() >= 0 < values.max()
    ]


def require_depth_where_counts(depth: Depth, totals: Floats, source: Source) -> None:
    if (bad := (totals > 0) & (depth.values == 0)).any():
        msg = (
            f"{depth.name} is 0 for {some_cells(bad, source.obs_names)} with counts. "
            "Give each its library size, or drop those cells."
        )
        raise RefusalError(msg)


def check_depth(depth: Depth, totals: Floats, source: Source, *, own_unit: bool) -> Floats:
    """Return library sizes that fit rows with these totals.

    With `own_unit`, the user's `target_sum` shows that small depths are meant as they are.
    """
    require_depth_where_counts(depth, totals, source)
    values, filled = depth.values, totals > 0
    if own_unit or not filled.any() or np.allclose(values, totals, rtol=1e-3):
        return values
    typical = np.median(values[filled])
    far_below = np.median(totals[filled]) > _FAR_BELOW * typical
    if depth.are_size_factors(totals):
        scale = totals.sum() / values.sum()
        warn(
            f"{depth.name} looks like size factors (median {typical:.2f}), so it was multiplied by "
            f"{scale:,.1f} to match the total count. Pass library sizes to set the unit yourself."
        )
        return values * scale
    if values.max() < _MAX_LOG_DEPTH and (far_below or (values % 1).any()):
        msg = (
            f"{depth.name} is too small for a library size in "
            f"{some_cells(filled, source.obs_names)}: its median is {typical:.3g}. If these are "
            "log depths, undo the log; if they are in millions, multiply by 1e6; or omit "
            "depth_key."
        )
        raise RefusalError(msg)
    return values


def _as_series(depths: ArrayLike, obs_names: pd.Index, argument: str) -> pd.Series:
    if isinstance(depths, pd.Series) and obs_names.is_unique and depths.index.is_unique:
        labelled = not isinstance(obs_names, pd.RangeIndex)
        if labelled and obs_names.isin(depths.index).all():
            return depths.loc[obs_names]
    vector = np.asarray(depths)
    if vector.shape not in ((len(obs_names),), (len(obs_names), 1)):
        msg = (
            f"{argument} has shape {vector.shape}, for {len(obs_names):,} rows. Give one depth "
            "for each."
        )
        raise RefusalError(msg)
    return pd.Series(vector.ravel())


def _as_numbers(given: pd.Series) -> Floats:
    """Parse nullable, text and categorical columns; anything else becomes NaN."""
    if given.dtype.kind in "bmMc":
        return np.full(len(given), np.nan)
    if given.dtype.kind not in "iuf":
        given = pd.to_numeric(given.astype(object), errors="coerce")
    return given.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
