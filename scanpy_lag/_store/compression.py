"""Compress what we write to an HDF5 file as the user's own data is compressed."""

from typing import Any

import h5py


def compression_like(array: h5py.Dataset) -> dict[str, Any]:
    """Give the arguments of `create_dataset` or `write_h5ad` that compress as `array` is."""
    if array.compression is None:
        return {}
    if array.compression not in ("gzip", "lzf"):  # h5py cannot name the filter of a plugin
        return {"compression": "gzip"}
    return {"compression": array.compression, "compression_opts": array.compression_opts}
