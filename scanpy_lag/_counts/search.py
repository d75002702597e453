"""One search for the counts behind a matrix, and the counts that the object keeps beside it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Literal

from .._input.depth import Depth
from .._input.source import Source
from .._messages import RefusalError
from .._model.types import Ints
from .._store.stored import Stored
from .counts import Counts, as_it_is
from .recover.detect_transforms import is_log1p, looks_logged
from .recover.from_values import read_as_counts, undo_normalising
from .recover.invert import invert, possible_writers
from .summary import MatrixSummary, row_sums

ValueKind = Literal["auto", "counts", "reads", "rates"]

#: The layers in which counts are kept: "counts", "lag_counts", "lag_counts_2" and so on.
_COUNTS_LAYER = re.compile(r"counts|lag_counts(_\d+)?")


def counts_layers(stored: Stored) -> list[str]:
    """List the layers named for counts. Ours go before "counts", as they mean that it was taken."""
    names = [name for name in stored.layers if name and _COUNTS_LAYER.fullmatch(name)]
    return sorted(names, reverse=True)


@dataclass(frozen=True)
class Search:
    """Each other matrix is read when it is first needed, and only once."""

    stored: Stored
    #: The matrix that the caller asked about.
    summary: MatrixSummary
    #: The genes that the caller needs, in which a scaled matrix is verified. None for all.
    genes: Ints | None = None
    #: What the user has said of it: the `values` and `depth_key` of `latent_log`.
    values: ValueKind = "auto"
    user_depth: Depth | None = None
    _counts_by_name: dict[str, Counts | None] = field(default_factory=dict)

    @property
    def source(self) -> Source:
        return self.summary.source

    def kept(self) -> Iterator[Counts]:
        """Give the counts of the layers, then those of `.raw` in the object's own genes."""
        yield from self.kept_in_layers()
        if (raw := self.kept_in_raw()) and (genes := self.stored.genes_in_raw) is not None:
            own_genes = raw.select(genes)
            yield replace(own_genes, totals=row_sums(own_genes.matrix))

    def kept_in_layers(self) -> Iterator[Counts]:
        """Give the counts of the layer that the stored fit read, then of those named for counts."""
        record = self.stored.record
        return self._in_layers([record and record.layer, *counts_layers(self.stored)])

    def kept_in_latent_layers(self) -> Iterator[Counts]:
        """Give the counts behind the layers of `latent_log`. That takes a pass over each."""
        return self._in_layers(self.stored.fit_keys)

    def kept_in_raw(self) -> Counts | None:
        """Give the counts of `.raw` in all its genes, if those include the object's own."""
        raw, is_of_own_genes = self.stored.raw, self.source.is_x or self.source.layer
        if raw is None or not is_of_own_genes or self.stored.genes_in_raw is None:
            return None
        return self._counts_in(raw)

    def _in_layers(self, names: list) -> Iterator[Counts]:
        stored, source = self.stored, self.source
        if source.var is None or not stored.x.var_names.equals(source.var_names):  # type: ignore[union-attr]
            return
        for name in dict.fromkeys(names):
            is_other_layer = name and name in stored.layers and name != source.layer
            if is_other_layer and (found := self._counts_in(stored.source(name))):
                yield found

    def _counts_in(self, source: Source) -> Counts | None:
        if source.name not in self._counts_by_name:
            try:
                summary = self.summary.of(source)
                self._counts_by_name[source.name] = (
                    read_as_counts(summary, self.stored)
                    or undo_normalising(summary, self.stored, self.user_depth)
                    or _invert_latent_logs(summary, self.stored)
                    or _trust_the_name(summary)
                )
            except RefusalError:  # a matrix of text, say
                self._counts_by_name[source.name] = None
        return self._counts_by_name[source.name]


def _invert_latent_logs(summary: MatrixSummary, stored: Stored) -> Counts | None:
    for written in possible_writers(summary, stored):
        if found := invert(summary, written, stored):
            # It says how the counts gave this matrix. The caller's is yet to be verified.
            return replace(found, written_by=None)
    return None


def _trust_the_name(summary: MatrixSummary) -> Counts | None:
    """Take a layer named "counts" at its word, unless its fractions look normalised or logged."""
    layer, rows = summary.source.layer, summary.rows
    if not (layer and _COUNTS_LAYER.fullmatch(layer) and rows.plausible):
        return None
    if rows.is_integer:
        return as_it_is(summary)
    transformed = rows.common_total or looks_logged(rows) or is_log1p(summary.sample.block)
    return None if transformed else as_it_is(summary)
