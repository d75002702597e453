"""Choose genes by a mask or by name."""

from collections.abc import Sequence
from enum import Enum

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike

from .._messages import RefusalError, require_key
from .._model.types import Ints
from .source import Source, column, genes_in_raw


class Unset(Enum):
    """The default of an argument for which None has a meaning of its own."""

    UNSET = "default"

    def __repr__(self) -> str:
        return "<default>"


UNSET = Unset.UNSET


def with_highly_variable(
    mask_var: ArrayLike | str | Unset | None, use_highly_variable: bool | None
) -> ArrayLike | str | Unset | None:
    """Translate scanpy's older argument `use_highly_variable` into a value of `mask_var`."""
    if use_highly_variable is None:
        return mask_var
    if mask_var is not UNSET:
        msg = "Both mask_var and use_highly_variable were given. Omit use_highly_variable."
        raise RefusalError(msg)
    return "highly_variable" if use_highly_variable else None


def read_mask(
    adata: AnnData, mask_var: ArrayLike | str | Unset | None, *, of_raw: bool = False
) -> tuple[object, Ints]:
    """Resolve scanpy's `mask_var` into what to record of it in `uns`, and the genes' positions.

    With `of_raw`, the positions are in `adata.raw`. The mask may then be of either set of genes.
    """
    if not of_raw:
        return _read_own_mask(adata, mask_var)
    if mask_var is None or _masks_raw(adata, mask_var):
        return _read_own_mask(adata.raw, mask_var)
    recorded, genes = _read_own_mask(adata, mask_var)
    if (in_raw := genes_in_raw(adata.var, adata.raw.var)) is not None:
        return recorded, np.sort(in_raw[genes])
    return recorded, np.flatnonzero(adata.raw.var_names.isin(adata.var_names[genes]))


def _read_own_mask(adata: AnnData, mask_var: ArrayLike | str | Unset | None) -> tuple[object, Ints]:
    """Resolve a mask of the genes of `adata`, which may be the `.raw` of an AnnData."""
    if mask_var is UNSET:
        mask_var = "highly_variable" if "highly_variable" in adata.var.columns else None
    if mask_var is None:
        return None, np.arange(adata.n_vars)
    recorded: object
    if isinstance(mask_var, str):
        require_key(mask_var, adata.var.columns, "adata.var", "mask_var")
        mask = np.array(column(adata.var, mask_var))
        recorded = mask_var
    else:
        mask = np.array(mask_var)
        recorded = mask
    if mask.dtype != bool or mask.shape != (adata.n_vars,) or not mask.any():
        msg = (
            f"mask_var has dtype {mask.dtype} and shape {mask.shape}, or selects nothing. "
            f"Give {adata.n_vars} booleans, at least one of them true."
        )
        raise RefusalError(msg)
    return recorded, np.flatnonzero(mask)


def _masks_raw(adata: AnnData, mask_var: ArrayLike | str | Unset) -> bool:
    """Tell whether a mask is of the genes of `.raw`, and not of the object's own."""
    if isinstance(mask_var, str):
        return mask_var not in adata.var.columns
    return np.shape(mask_var) == (adata.raw.n_vars,)  # type: ignore[arg-type]


def gene_names(adata: AnnData | Source, gene_symbols: str | None) -> pd.Index:
    """Give the names to look genes up by, in an AnnData or its `.raw`."""
    if gene_symbols is None:
        return adata.var_names
    var: pd.DataFrame = adata.var
    require_key(gene_symbols, var.columns, "adata.var", "gene_symbols")
    return pd.Index(column(var, gene_symbols))


def find_genes(adata: AnnData, names: Sequence[str], gene_symbols: str | None = None) -> Ints:
    """Give the position of each named gene, and refuse a name that is unknown or not unique."""
    known = gene_names(adata, gene_symbols)
    where = "adata.var_names" if gene_symbols is None else f'adata.var["{gene_symbols}"]'
    positions = []
    for name in names:
        found = np.flatnonzero(known == name)
        if found.size == 0:
            require_key(name, known, where, "Gene")
        if found.size > 1:
            msg = (
                f'"{name}" occurs {found.size} times in {where}. Call '
                "adata.var_names_make_unique()."
            )
            raise RefusalError(msg)
        positions.append(found[0])
    return np.array(positions, dtype=np.int64)
