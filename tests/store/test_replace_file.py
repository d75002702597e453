"""What a replaced file or folder keeps."""

import os
import stat

import pytest

from scanpy_lag._store import replace_file
from scanpy_lag._store.replace_file import replacing

posix_only = pytest.mark.skipif(os.name != "posix", reason="Windows has no owners and modes")


@pytest.fixture
def other_owner():
    """A user and a group that this process may give a file to, and that new files do not get."""
    if os.geteuid() == 0:
        return 1234, 50
    groups = set(os.getgroups()) - {os.getegid()}
    if not groups:
        pytest.skip("needs a second group")
    return os.geteuid(), groups.pop()


@pytest.fixture
def path(tmp_path):
    (tmp_path / "file").write_text("old")
    return tmp_path / "file"


def access(path):
    status = path.stat()
    return status.st_uid, status.st_gid, stat.S_IMODE(status.st_mode)


def rewrite(path):
    with replacing(path) as new:
        new.write_text("new")


@posix_only
def test_a_file_keeps_its_owner_group_and_mode_but_not_its_date(path, other_owner):
    os.chown(path, *other_owner)
    path.chmod(0o660)
    os.utime(path, (0, 0))
    rewrite(path)
    assert (path.read_text(), access(path)) == ("new", (*other_owner, 0o660))
    assert path.stat().st_mtime > 0


@posix_only
def test_the_group_is_kept_where_the_owner_cannot_be(path, other_owner, monkeypatch):
    def chown_without_root(path, user, group, chown=os.chown):
        if user != -1:
            raise PermissionError
        chown(path, user, group)

    os.chown(path, *other_owner)
    monkeypatch.setattr(os, "chown", chown_without_root)
    rewrite(path)
    assert path.stat().st_gid == other_owner[1]


@posix_only
def test_all_of_a_folder_stays_open_to_its_group(tmp_path, other_owner):
    folder = tmp_path / "cells.zarr"
    folder.mkdir()
    (folder / "zarr.json").touch()
    for each, mode in ((folder, 0o770), (folder / "zarr.json", 0o660)):
        os.chown(each, *other_owner)
        each.chmod(mode)
    with replacing(folder) as new:
        (new / "X").mkdir(parents=True)
        (new / "X" / "0").touch()
    assert access(folder) == access(folder / "X") == (*other_owner, 0o770)
    assert access(folder / "X" / "0") == (*other_owner, 0o660)


@posix_only
def test_a_symbolic_link_is_kept_and_a_hard_link_is_not(path, tmp_path):
    (tmp_path / "soft").symlink_to(path)
    (tmp_path / "hard").hardlink_to(path)
    rewrite(tmp_path / "soft")
    assert (tmp_path / "soft").is_symlink()
    assert (path.read_text(), (tmp_path / "hard").read_text()) == ("new", "old")


@pytest.mark.parametrize("is_windows", [True, False])
def test_the_temporary_folder_is_private_except_on_windows(path, monkeypatch, is_windows):
    """On Windows, a file made in a folder of mode 0o700 stays private after it is moved."""
    modes, mkdir = [], os.mkdir
    monkeypatch.setattr(replace_file, "_IS_WINDOWS", is_windows)
    monkeypatch.setattr(os, "mkdir", lambda name, mode: (modes.append(mode), mkdir(name, mode)))
    rewrite(path)
    assert modes == [0o777 if is_windows else 0o700]


def test_a_read_only_file_is_not_replaced(path, monkeypatch):
    monkeypatch.setattr(os, "access", lambda *_: False)  # root may write to any file
    with pytest.raises(PermissionError, match="read-only"):
        rewrite(path)
    assert path.read_text() == "old"
