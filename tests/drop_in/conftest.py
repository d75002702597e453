import pytest

import scanpy_lag.scanpy as sc
from scanpy_lag._drop_in.calls.fallback import shown_notes


@pytest.fixture(autouse=True)
def _no_note_was_shown_yet():
    shown_notes.clear()


@pytest.fixture
def logged(adata):
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    return adata
