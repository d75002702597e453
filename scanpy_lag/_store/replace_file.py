"""Write under a temporary name and then move, so that no failure leaves half a file."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a path to write a file or folder to. It takes the place of `path` if all goes well."""
    if path.exists() and not (path.is_file() or path.is_dir()):  # a pipe or a device
        yield path
        return
    path = path.resolve()  # a link stays a link
    folder = Path(tempfile.mkdtemp(prefix=f".{path.name[:100]}.partial-", dir=path.parent))
    new, old = folder / path.name, folder / f"{path.stem[:100]}-old"
    try:
        yield new
        if path.exists():
            shutil.copymode(path, new)
        if new.is_file():
            with new.open("r+b") as file:
                os.fsync(file.fileno())
        elif path.is_dir():
            path.rename(old)
        new.replace(path)
    finally:
        if old.exists() and not path.exists():
            old.rename(path)
        shutil.rmtree(folder, ignore_errors=True)
