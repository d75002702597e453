"""Find where on disk an open HDF5 file is."""

from pathlib import Path

import h5py


def path_of_open_file(file: h5py.File) -> Path | None:
    """Give the absolute path of `file`, or None if its name no longer leads to it.

    h5py remembers the name as it was typed. After a change of working directory, or once the file
    has been moved or replaced, that name leads to another file or to none.
    """
    path = Path(file.filename).resolve()
    try:
        with h5py.File(path, "r") as found:
            # HDF5 gives two handles the same number exactly if they are of the same file on disk.
            return path if found.id.fileno == file.id.fileno else None
    except OSError:
        return None
