"""Write under a temporary name and then move, so that no failure leaves half a file."""

import atexit
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

_IS_WINDOWS = os.name == "nt"
#: How much of a name goes into the temporary one, which must stay below the usual limit of 255.
_MAX_NAME_LENGTH = 100


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a temporary path to write a file or folder to, and move that to `path` afterwards.

    If the enclosed code fails, `path` stays as it was, and an error of the system, such as a full
    disk, names `path`. What is replaced hands on its owner, group and mode, as far as the system
    allows. Other hard links to it keep the old content.
    """
    is_pipe_or_device = path.exists() and not (path.is_file() or path.is_dir())
    # Resolving replaces the target of a symbolic link, and not the link.
    writing = nullcontext(path) if is_pipe_or_device else _moved_into_place(path.resolve())
    try:
        with writing as new:
            yield new
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, os.strerror(error.errno), str(path)) from error


@contextmanager
def _moved_into_place(path: Path) -> Iterator[Path]:
    require_unprotected(path)
    workspace = _make_workspace(path)
    new = workspace / path.name
    set_aside = workspace / f"{path.stem[:_MAX_NAME_LENGTH]}-old"
    try:
        yield new
        if new.is_file():
            _flush_to_disk(new)
        if path.exists():
            _copy_access(path, new)
        if new.is_dir() and path.is_dir():
            path.rename(set_aside)  # a folder cannot be moved over one that has content
        new.replace(path)
    except BaseException:
        # zarr's threads go on writing after one of them has failed, and make their folders again.
        atexit.register(shutil.rmtree, workspace, ignore_errors=True)
        raise
    finally:
        if set_aside.exists() and not path.exists():
            set_aside.rename(path)
        shutil.rmtree(workspace, ignore_errors=True)


def require_unprotected(path: Path) -> None:
    """Refuse a read-only file. Moving a new file over it would ignore that protection."""
    if path.exists() and not os.access(path, os.W_OK):
        msg = f"{path} is read-only. Make it writable, or give another name."
        raise PermissionError(msg)


def _make_workspace(path: Path) -> Path:
    """Make a hidden folder beside `path`, so that the final move stays on one disk.

    `tempfile.mkdtemp` would not do. On Windows its mode of 0o700 locks other users out, and a file
    made inside keeps that restriction after it is moved. With any other mode, the file inherits
    the access of the destination's folder. Elsewhere, 0o700 only hides the unfinished file.
    """
    workspace = path.with_name(f".{path.name[:_MAX_NAME_LENGTH]}.partial-{secrets.token_hex(4)}")
    workspace.mkdir(mode=0o777 if _IS_WINDOWS else 0o700)
    return workspace


def _flush_to_disk(path: Path) -> None:
    with path.open("r+b") as file:
        os.fsync(file.fileno())


def _copy_access(old: Path, new: Path) -> None:
    """Let the same people use `new` as could use `old`, and in a folder all that it holds."""
    if old.is_dir():
        old_file = next((each for each in sorted(old.iterdir()) if each.is_file()), None)
        for each in new.rglob("*"):
            example = old if each.is_dir() else old_file
            if example is not None:
                _copy_owner_and_mode(example, each)
    _copy_owner_and_mode(old, new)


def _copy_owner_and_mode(old: Path, new: Path) -> None:
    if hasattr(os, "chown"):  # Windows has none
        status = old.stat()
        # Any member of a group may give a file to that group, but only root may change the owner.
        with suppress(OSError):
            os.chown(new, -1, status.st_gid)
        with suppress(OSError):
            os.chown(new, status.st_uid, -1)
    with suppress(OSError):  # some network drives have no modes
        shutil.copystat(old, new)  # the mode, and on Linux the access control list
        os.utime(new)  # copystat also copied the time of the last change
