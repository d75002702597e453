import scanpy as sc
from matplotlib import pyplot as plt

import scanpy_lag as sl


def test_showing_follows_scanpy(fitted, monkeypatch):
    shown = []
    monkeypatch.setattr(plt, "show", lambda: shown.append(True))
    assert sl.pl.prior(fitted) is None
    sc.settings.autoshow = False
    try:
        assert sl.pl.prior(fitted) is not None
    finally:
        sc.settings.autoshow = True
    assert shown == [True]
