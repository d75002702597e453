"""Helpers for our records in `uns`: that of a fit, and that of a PCA."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._input.covariates import Covariate, Covariates
from .._messages import RefusalError

#: The newest format version that we read. We write the oldest that can hold a result.
LATEST_FORMAT = 3


def in_memory(record: Any) -> Any:  # noqa: ANN401
    """Copy a record, computing the Dask arrays that `read_lazy` puts in `uns`."""
    if isinstance(record, Mapping):
        return {key: in_memory(value) for key, value in record.items()}
    if hasattr(record, "to_memory"):
        return record.to_memory()
    if hasattr(record, "compute"):
        record = np.asarray(record.compute(scheduler="synchronous"))
        return record if record.ndim else record[()]
    return record


def store_covariates(covariates: Covariates) -> dict[str, Any]:
    """Key the covariates by position. Their names may contain "/", which no stored key can."""
    return {str(k): each.to_dict() for k, each in enumerate(covariates)}


def read_covariates(record: Mapping[str, Any]) -> Covariates:
    """Read what `store_covariates` gave, from the entry "covariates" of a record."""
    stored = record.get("covariates", {})
    return tuple(Covariate.from_dict(stored[str(k)]) for k in range(len(stored)))


def require_known_format(version: float, where: str) -> None:
    """Refuse a format that is newer than this package."""
    if version not in range(1, LATEST_FORMAT + 1):
        msg = (
            f"{where} has format version {version:g}, and this scanpy_lag reads up to version "
            f"{LATEST_FORMAT}. Upgrade scanpy_lag."
        )
        raise RefusalError(msg)
