"""Check that a result has all of its input, before --out replaces the one with the other."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._messages import RefusalError, listing

#: A second run gives the same numbers, but for rounding that depends on the machine.
_TOLERANCE = 1e-5
_FIELDS_LISTED = 8
#: The command writes to these. It leaves X, raw, obsp and varp alone.
_ATTRIBUTES = ("obsm", "varm", "var", "obs", "layers", "uns")


def list_fields(adata: AnnData) -> dict[str, Any]:
    """Give what the command might overwrite, under names such as obsm/X_pca.

    The matrices are not copied, since our functions replace a field and never change one in place.
    """
    fields: dict[str, Any] = {"var_names": adata.var_names.to_numpy(copy=True)}
    for attribute in _ATTRIBUTES:
        fields.update(_flatten(attribute, getattr(adata, attribute)))
    return fields


def require_kept(fields: dict[str, Any], result: AnnData, out: Path) -> None:
    """Refuse to write over the input if any of its `fields` is missing or changed in the result."""
    now = list_fields(result)
    lost = [name for name in fields if name not in now or not _is_same(fields[name], now[name])]
    if lost:
        msg = (
            f"--out is {out}, which is the input, and the result would replace its "
            f"{listing(lost, _FIELDS_LISTED)}. The file was left as it is. Give another name."
        )
        raise RefusalError(msg)


def _flatten(name: str, value: object) -> Iterator[tuple[str, Any]]:
    if isinstance(value, Mapping | pd.DataFrame):
        for key, each in value.items():
            yield from _flatten(f"{name}/{key}", each)
    else:
        yield name, value.copy() if isinstance(value, pd.Series) else value


def _is_same(before: object, after: object) -> bool:
    if before is after:
        return True
    if isinstance(before, pd.Series) and before.equals(after):
        return True
    if sparse.issparse(before):  # the command writes no sparse matrix
        return False
    old, new = np.asarray(before), np.asarray(after)
    if old.shape != new.shape:
        return False
    if old.dtype.kind == new.dtype.kind == "f":
        rows = zip(np.atleast_2d(old), np.atleast_2d(new), strict=True)  # to need little memory
        return all(np.allclose(a, b, _TOLERANCE, _TOLERANCE, equal_nan=True) for a, b in rows)
    return old.tolist() == new.tolist()
