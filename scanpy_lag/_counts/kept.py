"""The counts that an object keeps beside the matrix of a step: in layers, and in `.raw`."""

import re
from collections.abc import Iterator
from dataclasses import replace

from anndata import AnnData

from .._input.source import Source, find_source, genes_in_raw, raw_source
from .._messages import RefusalError
from .._store.fit_record import fit_keys
from .candidate import CountsCandidate, as_it_is
from .hints import Hints
from .recover.detect_transforms import is_log1p, looks_logged
from .recover.from_values import read_as_counts, undo_normalising
from .recover.invert import invert
from .recover.written_values import possible_writers
from .summary import MatrixSummary, row_sums

#: The layers in which counts are kept: "counts", "lag_counts", "lag_counts_2" and so on.
_COUNTS_LAYER = re.compile(r"counts|lag_counts(_\d+)?")


def counts_layers(adata: AnnData) -> list[str]:
    """List the layers named for counts. Ours go before "counts", as they mean that it was taken."""
    names = [name for name in adata.layers if name and _COUNTS_LAYER.fullmatch(name)]
    return sorted(names, reverse=True)


class KeptCounts:
    """Iterate over it to get the counts of the layers, then those of `.raw`.

    Each matrix is read when it is first needed, and only once.
    """

    def __init__(self, source: Source, hints: Hints) -> None:
        self._source, self._hints = source, hints
        self._by_name: dict[str, CountsCandidate | None] = {}

    def __iter__(self) -> Iterator[CountsCandidate]:
        yield from self.in_layers()
        if raw := self.in_raw():
            own_genes = replace(raw, genes=genes_in_raw(self._source.adata))
            yield replace(own_genes, totals=row_sums(own_genes.matrix))

    def in_layers(self) -> Iterator[CountsCandidate]:
        """Give the counts of the layer that the stored fit read, then of those named for counts."""
        adata, record = self._source.adata, self._hints.record
        if adata is None or not adata.var_names.equals(self._source.var_names):
            return
        names = counts_layers(adata)
        if record is not None and record.layer and record.layer in adata.layers:
            names.insert(0, record.layer)
        for name in dict.fromkeys(names):
            if name != self._source.layer and (found := self._read(find_source(adata, name))):
                yield found

    def in_latent_layers(self) -> Iterator[CountsCandidate]:
        """Give the counts behind the layers of `latent_log`. That takes a pass over each."""
        adata = self._source.adata
        if adata is None or not adata.var_names.equals(self._source.var_names):
            return
        for key in fit_keys(adata):
            is_other_layer = key in adata.layers and key != self._source.layer
            if is_other_layer and (found := self._read(find_source(adata, key))):
                yield found

    def in_raw(self) -> CountsCandidate | None:
        """Give the counts of `.raw` in all its genes, if those include the object's own."""
        adata = self._source.adata
        if adata is None or self._source.is_raw or genes_in_raw(adata) is None:
            return None
        return self._read(raw_source(adata))

    def _read(self, source: Source) -> CountsCandidate | None:
        if source.name not in self._by_name:
            try:
                self._by_name[source.name] = _counts_in(self._hints.summarise(source), self._hints)
            except RefusalError:  # a matrix of text, say
                self._by_name[source.name] = None
        return self._by_name[source.name]


def _counts_in(summary: MatrixSummary, hints: Hints) -> CountsCandidate | None:
    return (
        read_as_counts(summary, hints)
        or undo_normalising(summary, hints)
        or _invert_our_values(summary, hints)
        or _trust_the_name(summary)
    )


def _invert_our_values(summary: MatrixSummary, hints: Hints) -> CountsCandidate | None:
    for written in possible_writers(summary):
        if found := invert(summary, written, hints):
            # It says how the counts gave this matrix. The step's own matrix is yet to be verified.
            return replace(found, written_by=None)
    return None


def _trust_the_name(summary: MatrixSummary) -> CountsCandidate | None:
    """Take a layer named "counts" at its word, unless its fractions look normalised or logged."""
    layer, rows = summary.source.layer, summary.rows
    if not (layer and _COUNTS_LAYER.fullmatch(layer) and rows.plausible):
        return None
    if rows.is_integer:
        return as_it_is(summary)
    transformed = rows.common_total or looks_logged(rows) or is_log1p(summary.sample.block)
    return None if transformed else as_it_is(summary)
