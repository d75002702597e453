"""Check where the command is to write, before any work, and write there."""

import os
import warnings
from pathlib import Path

import h5py
from anndata import AnnData
from matplotlib.backend_bases import FigureCanvasBase

from .._store.replace_file import replacing

# Any name but these and .zarr is written as h5ad.
_OTHER_FORMATS = (".csv", ".tsv", ".tab", ".txt", ".gz", ".loom", ".mtx", ".rds", ".xlsx", ".png")
_OF_ANNDATA = {"X", "obs", "var", "obsm", "varm", "obsp", "varp", "layers", "raw", "uns"}
_OF_ZARR = {"zarr.json", ".zgroup", ".zattrs", ".zmetadata", ".DS_Store"}


def check_destination(out: Path, source: Path | None, *, whole: bool) -> None:
    """`whole` says that the result has all that the input has."""
    holders = [] if source is None else [source.resolve(), *source.resolve().parents]
    holds_input = out.exists() and any(each.exists() and out.samefile(each) for each in holders)
    if out.suffix.lower() in _OTHER_FORMATS:
        cause = "which names another format. Give a name that ends in .h5ad or .zarr"
    elif out.exists() and out.is_dir() != (out.suffix == ".zarr"):
        cause = f"which exists and is a {'folder' if out.is_dir() else 'file'}. Give another name"
    elif holds_input and not (whole and out.is_file() and _is_anndata(out)):
        cause = "which holds the input, and the result would not keep all of it. Give another name"
    elif (out.is_dir() or h5py.is_hdf5(out)) and not _is_anndata(out):
        cause = "which holds something other than one AnnData. Give another name"
    else:
        _require_folder(out, "--out")
        return
    msg = f"--out is {out}, {cause}."
    raise ValueError(msg)


def _is_anndata(path: Path) -> bool:
    if path.is_dir():
        names = {each.name for each in path.iterdir()} - _OF_ZARR
    elif h5py.is_hdf5(path):
        with h5py.File(path) as file:
            names = {name.split(".")[0] for name in file}  # early files have "raw.X"
    else:
        return False
    return not names or {"obs", "var"} <= names <= _OF_ANNDATA


def check_picture(picture: Path) -> None:
    if picture.suffix[1:].lower() not in ("", *FigureCanvasBase.get_supported_filetypes()):
        msg = f"--picture is {picture}. Give a name that ends in .png, .pdf or .svg."
        raise ValueError(msg)
    _require_folder(picture, "--picture")


def _require_folder(path: Path, flag: str) -> None:
    if not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        msg = f"{flag} is {path}, and its folder is missing or read-only. Make it, or name another."
        raise OSError(msg)


def write_result(adata: AnnData, out: Path) -> None:
    with warnings.catch_warnings(), replacing(out) as new:
        warnings.filterwarnings("ignore", ".*[Zz]arr")  # notes on zarr's own versions
        (adata.write_zarr if out.suffix == ".zarr" else adata.write_h5ad)(new)
