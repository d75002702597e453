"""Choose genes by a mask or by name."""

from collections.abc import Sequence
from enum import Enum

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike

from .._messages import RefusalError, require_key
from .._model.types import Ints
from .source import column


class Unset(Enum):
    """The default of an argument for which None has a meaning of its own."""

    UNSET = "default"

    def __repr__(self) -> str:
        return "<default>"


UNSET = Unset.UNSET


def with_highly_variable(
    mask_var: ArrayLike | str | Unset | None, use_highly_variable: bool | None
) -> ArrayLike | str | Unset | None:
    """Put scanpy's older argument in terms of `mask_var`."""
    if use_highly_variable is None:
        return mask_var
    if mask_var is not UNSET:
        msg = "Both mask_var and use_highly_variable were given. Omit use_highly_variable."
        raise RefusalError(msg)
    return "highly_variable" if use_highly_variable else None


def read_mask(
    adata: AnnData, mask_var: ArrayLike | str | Unset | None, *, of_raw: bool = False
) -> tuple[object, Ints]:
    """Resolve scanpy's `mask_var`: give what to record of it, and the genes' positions."""
    if of_raw and mask_var is not None and not _masks_raw(adata, mask_var):
        named, genes = read_mask(adata, mask_var)
        return named, np.flatnonzero(adata.raw.var_names.isin(adata.var_names[genes]))
    adata = adata.raw if of_raw else adata
    if mask_var is UNSET:
        mask_var = "highly_variable" if "highly_variable" in adata.var.columns else None
    if mask_var is None:
        return None, np.arange(adata.n_vars)
    if isinstance(mask_var, str):
        require_key(mask_var, adata.var.columns, "adata.var", "mask_var")
    mask = np.array(column(adata.var, mask_var) if isinstance(mask_var, str) else mask_var)
    if mask.dtype != bool or mask.shape != (adata.n_vars,) or not mask.any():
        msg = (
            f"mask_var has dtype {mask.dtype} and shape {mask.shape}, or selects nothing. "
            f"Give {adata.n_vars} booleans, at least one of them true."
        )
        raise RefusalError(msg)
    return mask_var if isinstance(mask_var, str) else mask, np.flatnonzero(mask)


def _masks_raw(adata: AnnData, mask_var: ArrayLike | str | Unset) -> bool:
    """Tell whether a mask is of the genes of `.raw`, and not of the object's own."""
    if isinstance(mask_var, str):
        return mask_var not in adata.var.columns
    return np.shape(mask_var) == (adata.raw.n_vars,)  # type: ignore[arg-type]


def gene_names(adata: AnnData, gene_symbols: str | None) -> pd.Index:
    """Give the names to look genes up by, in an AnnData or its `.raw`."""
    if gene_symbols is None:
        return adata.var_names
    require_key(gene_symbols, adata.var.columns, "adata.var", "gene_symbols")
    return pd.Index(column(adata.var, gene_symbols))


def find_genes(adata: AnnData, names: Sequence[str], gene_symbols: str | None = None) -> Ints:
    """Give the position of each named gene."""
    known = gene_names(adata, gene_symbols)
    where = "adata.var_names" if gene_symbols is None else f'adata.var["{gene_symbols}"]'
    positions = []
    for name in names:
        if (found := np.flatnonzero(known == name)).size == 0:
            require_key(name, known, where, "Gene")
        if found.size > 1:
            msg = (
                f'"{name}" occurs {found.size} times in {where}. Call '
                "adata.var_names_make_unique()."
            )
            raise RefusalError(msg)
        positions.append(found[0])
    return np.array(positions, dtype=np.int64)
