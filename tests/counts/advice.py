"""The means to read a message's advice and to follow it."""

import re
import warnings
from collections.abc import Callable
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import pytest
import scanpy

import scanpy_lag as sl
from tests.checks import close


class Advice(NamedTuple):
    """A message and its advice. Each function gets a copy of the same AnnData."""

    #: A call that draws the message.
    mistake: Callable
    #: A pattern of the words that give the advice.
    words: str
    #: The call that follows them. It must draw no message, as warnings are errors in tests.
    remedy: Callable
    #: What that must give, computed in another way.
    expected: Callable
    tolerance: float = 1e-3

    def check(self, adata):
        advice(self.words, self.mistake, adata)
        close(self.remedy(adata.copy()), self.expected(adata.copy()), self.tolerance)


def each_of(table):
    """Run a test once for each `Advice` of a dictionary, as its argument `case`."""
    return pytest.mark.parametrize("case", table.values(), ids=list(table))


@contextmanager
def messages():
    """Collect the warnings of a block, and its refusal if there is one."""
    said = []
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            yield said
        except (TypeError, ValueError) as refusal:
            said.append(str(refusal))
    said += [str(each.message) for each in caught if each.category is UserWarning]


def advice(pattern, function, adata, *args, **options):
    """Call a function on a copy, and give what `pattern` matches in its messages."""
    with messages() as said:
        function(adata.copy(), *args, **options)
    match = re.search(pattern, " ".join(said))
    assert match, said
    return match[match.lastindex or 0]


def run(code, adata):
    names = {"adata": adata, "np": np, "sl": sl, "sc": scanpy}
    exec(code, names)
    return names["adata"]


def with_obs(adata, **columns):
    adata = adata.copy()
    adata.obs = adata.obs.assign(**columns)
    return adata


def layer(adata, *args, **options):
    return sl.pp.latent_log(adata, *args, copy=True, **options).layers["lag"]


def scores(adata, **options):
    return sl.pp.pca(adata, 3, copy=True, **options).obsm["X_pca"]


def fold_changes(adata, groupby="label", module=sl, **options):
    adata = adata.copy()
    module.tl.rank_genes_groups(adata, groupby, **options)
    group = adata.uns["rank_genes_groups"]["names"].dtype.names[0]
    table = scanpy.get.rank_genes_groups_df(adata, group)
    return table.set_index("names")["logfoldchanges"].sort_index()


def our_logs(adata, **options):
    adata = adata.copy()
    scanpy.pp.normalize_total(adata, target_sum=1e4)
    sl.pp.log1p(adata, **options)
    return adata
