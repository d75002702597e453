"""What `sl.pp.log1p` stores, and how the counts come back from it.

Each gene has one rising function, from `_model/values/`. With `sparse=True` it is `SparseForm`,
and for the dense form `DenseForm`:

    value = function(count / divisor),    so    count = inverse(value) × divisor.

Beside the values, the call stores:

- the counts, in `layers["counts"]`;
- each cell's divisor, in `obs["lag_log1p_divisor"]`;
- the prior, as any fit does, and a `Log1pRecord` in `uns["lag"]["log1p"]`. `Log1pRecord.transform`
  builds each gene's function from the prior and the record.

The matrix may have changed since, so all this only says what to try. A later step takes the layer
if it gives the values again. Otherwise it inverts the values, and accepts the result if every count
comes out whole (`our_own_values` in `_counts/cases.py`).

A later fit replaces `uns["lag"]` and the prior. If a matrix still needs them, it first copies them
to fields such as `var["lag_earlier1_mu"]` (`earlier_fits.py`).
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, Literal, Self, get_args

import numpy as np
from anndata import AnnData

from .._input.arguments import log_scale
from .._input.source import column
from .._model.parameters import Parameters
from .._model.types import Floats
from .migrations.log1p_forms import DenseForm, SparseForm

Log1pForm = Literal["dense", "sparse"]
#: The unit of the prior that `sl.pp.log1p` stores: its rates are counts per this many.
LOG1P_TARGET_SUM = 1e6


def divisor_column(key: str = "lag") -> str:
    """Name the column of obs that turns the inverse of the values into counts, by multiplication.

    It is not among the fields of the fit under `key`, so that it outlives a new fit and a join.
    """
    return f"{key}_log1p_divisor"


def read_divisor(adata: AnnData, key: str = "lag") -> Floats | None:
    """Read that column. Give None unless every cell has a value in it."""
    if divisor_column(key) not in adata.obs.columns:
        return None
    divisor = column(adata.obs, divisor_column(key)).to_numpy(float, na_value=np.nan)
    return divisor if np.isfinite(divisor).all() else None


@dataclass(frozen=True, kw_only=True)
class Log1pRecord:
    """The numbers that all genes' functions share."""

    form: Log1pForm
    #: None for natural logs.
    base: float | None
    #: The functions are those of one typical cell, which has this depth.
    typical_depth: float
    #: What that cell's counts were divided by in normalising.
    typical_divisor: float
    #: False if the input was raw counts.
    normalised: bool
    #: The layer that the values were written to, or None for X.
    layer: str | None

    def transform(self, prior: Parameters) -> DenseForm | SparseForm:
        """Give the genes' functions, which have the methods `forward`, `inverse` and `select`."""
        log_offset = float(np.log(self.typical_depth / LOG1P_TARGET_SUM))
        scale = log_scale(self.base)
        if self.form == "sparse":
            return SparseForm.of_prior(prior, log_offset, self.typical_divisor, scale)
        return DenseForm(prior, log_offset, self.typical_divisor, scale)

    def to_dict(self) -> dict[str, Any]:
        """Give the entries to store. Those that do not apply are left out."""
        return {name: value for name, value in asdict(self).items() if value is not None}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self | None:
        """Read the entries. Give None if a join has dropped some, or if the form is unknown."""
        is_complete = {"form", "typical_depth", "typical_divisor", "normalised"} <= set(stored)
        if not is_complete or stored["form"] not in get_args(Log1pForm):
            return None
        return cls(
            form=stored["form"],
            base=float(stored["base"]) if "base" in stored else None,
            typical_depth=float(stored["typical_depth"]),
            typical_divisor=float(stored["typical_divisor"]),
            normalised=bool(stored["normalised"]),
            layer=stored.get("layer"),
        )
