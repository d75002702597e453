"""Spare the quick tests the minutes that umap and pynndescent take to compile.

`sc.pp.neighbors` needs umap for the weights of its graph, and `sc.tl.ingest` needs pynndescent to
find a query's neighbours. On a few hundred cells, umap's own code is quick enough as plain Python,
and an exact search can stand in for pynndescent's approximate one.

`conftest.py` uses this only in a run without slow tests, so the slow tests use the real libraries.
"""

import inspect

import numba
from sklearn.neighbors import NearestNeighbors


class ExactIndex:
    """The part of `pynndescent.NNDescent` that scanpy's ingest uses."""

    def __init__(self, data, metric, metric_kwds, **_):
        self._search = NearestNeighbors(metric=metric, metric_params=metric_kwds or None).fit(data)

    def query(self, query_data, k, epsilon=None):
        distances, indices = self._search.kneighbors(query_data, k)
        return indices, distances

    def __getattr__(self, name):
        """scanpy 1.11 reads the settings of the index, to build a forest that we do not need."""
        return None


def install(monkeypatch):
    with monkeypatch.context() as while_importing:
        while_importing.setattr(numba.config, "DISABLE_JIT", True)
        import pynndescent.rp_trees
        import umap.umap_

    monkeypatch.setattr(pynndescent, "NNDescent", ExactIndex)
    monkeypatch.setattr(pynndescent.rp_trees, "make_forest", lambda *_: None)

    # umap 0.6 has two ways to the same weights, and the newer one cannot run as plain Python.
    fuzzy_simplicial_set = umap.umap_.fuzzy_simplicial_set
    if "compatibility_layout" in inspect.signature(fuzzy_simplicial_set).parameters:

        def the_older_way(*args, **kwargs):
            return fuzzy_simplicial_set(*args, **kwargs | {"compatibility_layout": True})

        monkeypatch.setattr(umap.umap_, "fuzzy_simplicial_set", the_older_way)
