"""Check where the command is to write, before any work."""

import os
from pathlib import Path

import h5py
from matplotlib.backend_bases import FigureCanvasBase

from .._messages import RefusalError
from .._store.replace_file import require_unprotected
from .files import ZARR_MARKS

#: Names that promise a format that we do not write. Any other name but .zarr is written as h5ad.
_OTHER_FORMATS = {".csv", ".tsv", ".tab", ".txt", ".gz", ".loom", ".mtx", ".rds", ".xlsx", ".png"}
_ANNDATA_PARTS = {"X", "obs", "var", "obsm", "varm", "obsp", "varp", "layers", "raw", "uns"}
#: What zarr and file managers put into a folder. macOS also adds names that begin with "._".
_BOOKKEEPING_FILES = {*ZARR_MARKS, ".zattrs", ".zmetadata", ".DS_Store"}


def check_destination(out: Path, source: Path | None, *, keeps_whole_input: bool) -> None:
    """Refuse an --out that cannot be written, or whose present content would be a loss.

    `keeps_whole_input` says that the result may have all that `source` has. Whether it does is
    known only after the work (`kept_input.py`). A link is judged by the file that it points to.
    """
    target = _target_of(out)
    reason = None
    if target.is_symlink():
        reason = "is a link that leads back to itself"
    elif {out.suffix.lower(), target.suffix.lower()} & _OTHER_FORMATS:
        msg = (
            f"--out is {_describe(out)}, which names another format. Give a name that ends in "
            ".h5ad or .zarr."
        )
        raise RefusalError(msg)
    elif out.exists():
        reason = _reason_to_keep(out, source, keeps_whole_input=keeps_whole_input)
    elif {out.suffix, target.suffix} == {".h5ad", ".zarr"}:
        reason = "names two formats"
    if reason is not None:
        msg = f"--out is {_describe(out)}, which {reason}. Give another name."
        raise RefusalError(msg)
    _require_folder(out, "--out")
    require_unprotected(out)


def is_the_input(out: Path | None, source: Path | None) -> bool:
    """Tell whether `out` is the input, by whatever name or link."""
    return out is not None and source is not None and out.exists() and out.samefile(source)


def check_picture(picture: Path) -> None:
    """Refuse a --picture that matplotlib cannot write. It adds .png to a name with no ending."""
    endings = {each.suffix[1:].lower() for each in (picture, _target_of(picture))}
    if not endings <= {"", *FigureCanvasBase.get_supported_filetypes()}:
        msg = f"--picture is {_describe(picture)}. Give a name that ends in .png, .pdf or .svg."
        raise RefusalError(msg)
    _require_folder(picture, "--picture")


def _target_of(path: Path) -> Path:
    return Path(os.path.realpath(path))  # unlike Path.resolve, this accepts a loop of links


def _describe(path: Path) -> str:
    return f"{path} (a link to {path.readlink()})" if path.is_symlink() else str(path)


def _reason_to_keep(out: Path, source: Path | None, *, keeps_whole_input: bool) -> str | None:
    """Say why an existing file or folder must not be replaced, or give None if it may be."""
    if out.is_dir() != (out.suffix == ".zarr"):
        return "exists and is a folder" if out.is_dir() else "exists and is a file"
    if source is not None and _holds(out, source):
        if keeps_whole_input and out.is_file() and _is_anndata(out):
            return None
        return "holds the input, and the result would not keep all of it"
    return None if _is_replaceable(out) else "holds something other than one AnnData"


def _is_replaceable(path: Path) -> bool:
    return _is_anndata(path) or _is_empty(path) or _is_damaged_h5ad(path)


def _holds(out: Path, source: Path) -> bool:
    """Tell whether `out` is the input itself, or one of the folders above it."""
    source = source.resolve()
    return any(each.exists() and out.samefile(each) for each in (source, *source.parents))


def _is_anndata(path: Path) -> bool:
    names = _top_level_names(path)
    return names is not None and {"obs", "var"} <= names <= _ANNDATA_PARTS


def _is_empty(path: Path) -> bool:
    has_no_bytes = not path.is_dir() and path.stat().st_size == 0
    return has_no_bytes or _top_level_names(path) == set()


def _is_damaged_h5ad(path: Path) -> bool:
    """Tell whether a file named .h5ad does not open, or has only some parts of an AnnData."""
    has_other_names = path.stat().st_nlink > 1  # hard links, whose names cannot be looked up
    if _target_of(path).suffix.lower() != ".h5ad" or has_other_names:
        return False
    names = _top_level_names(path)
    return names is None or names <= _ANNDATA_PARTS


def _top_level_names(path: Path) -> set[str] | None:
    """List what a folder or an HDF5 file holds. Give None for a file that is not valid HDF5."""
    if path.is_dir():
        names = {each.name for each in path.iterdir() if not each.name.startswith("._")}
        return names - _BOOKKEEPING_FILES
    if not path.is_file():
        return None
    try:
        with h5py.File(path, "r") as file:
            return {name.split(".")[0] for name in file}  # early files have "raw.X"
    except OSError as error:
        if error.errno is None:  # HDF5 rejected the content; the system raised no objection
            return None
        msg = (
            f"--out is {path}, which cannot be opened to see what it holds. Close any program "
            "that is writing to it, or give another name."
        )
        raise OSError(msg) from error


def _require_folder(path: Path, flag: str) -> None:
    folder = _target_of(path).parent
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        msg = f"{flag} is {path}, and its folder is missing or read-only. Make it, or name another."
        raise OSError(msg)
