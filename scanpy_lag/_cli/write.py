"""Write the result and the picture, each either whole or not at all."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
from anndata import AnnData
from anndata.io import write_elem
from matplotlib.figure import Figure

from .._store.compression import compression_like
from .._store.replace_file import replacing
from .files import ZARR_MARKS


def write_picture(figure: Figure, picture: Path) -> None:
    with _saving(picture if picture.suffix else picture.with_suffix(".png")) as new:
        figure.savefig(new, format=picture.suffix[1:] or "png", dpi=100)


def write_result(adata: AnnData, out: Path, source: Path | None) -> None:
    """Write the result, compressed if `source` is. A zarr store always is compressed."""
    compression = _compression_of(source)
    with warnings.catch_warnings(), _saving(out) as new:
        warnings.filterwarnings("ignore", ".*[Zz]arr")  # notes on zarr's own versions
        if out.suffix == ".zarr":
            adata.write_zarr(new)
        else:
            _write_h5ad(adata, new, compression)


@contextmanager
def _saving(path: Path) -> Iterator[Path]:
    try:
        with replacing(path) as new:
            yield new
    except OSError as error:
        msg = f"Cannot write {path}: {error.strerror or error}. An earlier one is left as it was."
        raise OSError(msg) from error
    print(f"Saved {path}")


class _FileThatFailsOnClosing(io.FileIO):
    """Keep a failed write from HDF5, which then could not close the file and would crash Python."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:  # noqa: ANN401
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and self.failure is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error.with_traceback(None)  # which refers to HDF5's memory
        return whole.nbytes

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0

    def __exit__(self, *_: object) -> None:
        self.close()
        if self.failure is not None:
            raise self.failure


def _write_h5ad(adata: AnnData, path: Path, compression: dict[str, Any]) -> None:
    """Write what `AnnData.write_h5ad` would, which takes only a path and no open file."""
    adata.strings_to_categoricals()
    with _FileThatFailsOnClosing(path, "w+") as opened, h5py.File(opened, "w") as file:
        write_elem(file, "/", adata, dataset_kwargs=compression)
        if adata.raw is None:
            file.pop("raw", None)  # earlier versions of anndata cannot read an empty one


def _compression_of(source: Path | None) -> dict[str, Any]:
    """Give the arguments of `write_h5ad` that compress as the input does, or else with gzip."""
    if source is None:
        return {}
    if source.is_file() and h5py.is_hdf5(source):
        return _compression_of_hdf5(source)
    files = source.iterdir() if source.is_dir() else [source]
    is_compressed = any(each.suffix.lower() == ".gz" or each.name in ZARR_MARKS for each in files)
    return {"compression": "gzip"} if is_compressed else {}


def _compression_of_hdf5(path: Path) -> dict[str, Any]:
    """Go by the largest array that is compressed."""
    with h5py.File(path, "r") as file:
        names: list[str] = []
        file.visit(names.append)
        arrays = [file[name] for name in names if isinstance(file[name], h5py.Dataset)]
        compressed = [array for array in arrays if array.compression]
        if not compressed:
            return {}
        return compression_like(max(compressed, key=lambda array: array.size))
