"""Read our records from `uns`, wherever anndata has left their parts."""

from collections.abc import Mapping
from typing import Any

import numpy as np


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
