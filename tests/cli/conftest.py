"""Run the command in this process, in a folder of its own."""

from pathlib import Path

import pytest

import scanpy_lag as sl
from scanpy_lag._cli import command
from scanpy_lag._cli.command import main


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def error(capsys):
    def run(*arguments):
        with pytest.raises(SystemExit, match="1"):
            main(list(arguments))
        return capsys.readouterr().err

    return run


@pytest.fixture(autouse=True)
def _draw_only_on_request(request, monkeypatch):
    """Drawing takes most of a run's time, so only tests that ask for `picture` do it."""
    if "picture" not in request.fixturenames:
        monkeypatch.setattr(command, "_save_picture", lambda *_, **__: None)


@pytest.fixture
def picture():
    """Where the command saves its picture by default."""
    return Path("scanpy_lag.png")


@pytest.fixture
def adata(adata):
    """A corner of the simulated counts, since each test runs the whole command."""
    return adata[:60, :80].copy()


@pytest.fixture
def expected(adata):
    return sl.pp.latent_log(adata.X)
