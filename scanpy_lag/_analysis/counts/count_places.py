"""Try the matrices of an AnnData for counts, and compare them with those of a stored fit."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from anndata import AnnData

from ..._input.source import Source, genes_in_raw, raw_source
from ..._input.values.checked_counts import CheckedCounts, ValueKind
from ..._input.values.detect_transforms import is_log1p, looks_logged
from ..._input.values.refusals import CountsHint
from ..._input.values.scan import SAMPLE_ROWS, take_sample
from ..._matrix.block_matrix import BlockMatrix, shared_rows
from ..._matrix.blocks import RowScaling
from ..._matrix.open import open_matrix
from ..._store.formats.fit_fields import read_cell_fields
from ..._store.formats.fit_record import read_record
from ..._store.formats.spot_check import passes_spot_check
from .molecules import as_molecules
from .read_counts import read_counts


@dataclass(frozen=True)
class Place:
    source: Source
    checked: CheckedCounts
    #: Whether these are the counts of the stored fit; None if that cannot be told.
    same: bool | None


class CountsSearch:
    def __init__(self, adata: AnnData, key: str, n_jobs: int | None) -> None:
        self.adata, self.key, self.n_jobs = adata, key, n_jobs
        self.record, self.cells = read_record(adata, key), read_cell_fields(adata, key)
        self._refused: tuple[Source, ValueError] | None = None

    @property
    def first_refusal(self) -> str | None:
        """Why the first matrix that was tried would not do, and where else there are counts."""
        if self._refused is None:
            return None
        source, error = self._refused
        hint = str(CountsHint(source))
        return f"{error}{'' if hint in str(error) else hint}"

    def first(self, sources: Sequence[Source], *, guess: bool) -> Place | None:
        """Give the stored fit's counts if they are anywhere, unless others have their place."""
        other = None
        for place in self._places(sources, guess=guess):
            if place.same is not False or self._is_recorded(place.source):
                return place
            other = other or place
        return other

    def with_stored_depths(self, place: Place) -> CheckedCounts:
        if self.cells is None or self.record is None:
            return self.with_raw_depths(place)
        n_genes = max(self.record.n_genes, place.checked.n_genes)
        checked = replace(place.checked, depth=self.cells.library_size, n_genes=n_genes)
        if self.cells.reads_per_molecule is None:
            return checked
        return as_molecules(checked, self.cells.reads_per_molecule, None)

    def with_raw_depths(self, place: Place) -> CheckedCounts:
        """Row sums know nothing of dropped genes or of the user's factors, and `.raw` may."""
        checked, genes = place.checked, genes_in_raw(self.adata)
        if genes is None or place.source.is_raw or checked.depth is not checked.totals:
            return checked
        if checked.size_factor is not None and self.adata.raw.n_vars == genes.size:
            return checked
        if (whole := self._try(raw_source(self.adata), "auto", guess=False)) is None:
            return checked
        rows = shared_rows(SAMPLE_ROWS, checked.counts, whole.checked.counts)
        ours, theirs = checked.counts.take(rows), whole.checked.counts.select(genes).take(rows)
        if not np.allclose(ours.sum(axis=1), theirs.sum(axis=1), rtol=1e-2):
            return checked
        return replace(checked, depth=whole.checked.depth, n_genes=whole.checked.n_genes)

    def _places(self, sources: Sequence[Source], *, guess: bool) -> Iterator[Place]:
        """Give counts that can be verified first, and those that would draw a warning last."""
        left = []
        for source in sources:
            place = self._as_recorded(source) or self._try(source, "auto", guess=False)
            if place is None and source.layer == "counts":  # its name vouches for fractions
                place = self._try(source, "counts", guess=False)
                if (
                    place
                    and not place.same
                    and looks_logged(take_sample(place.checked.counts).summary)
                ):
                    place = None
            if place is None:
                left.append(source)
            else:
                yield place
        if guess and len(left) == len(sources):
            yield from filter(None, (self._try(source, "auto", guess=True) for source in left))

    def _is_recorded(self, source: Source) -> bool:
        return self.record is not None and not source.is_raw and source.layer == self.record.layer

    def _open(self, source: Source) -> BlockMatrix:
        return open_matrix(source.matrix, source.name, n_jobs=self.n_jobs)

    def _same(self, source: Source, counts: BlockMatrix) -> bool | None:
        entries = None if self.cells is None else self.cells.spot_check
        return passes_spot_check(counts, source.var_names, entries)

    def _try(self, source: Source, values: ValueKind, *, guess: bool) -> Place | None:
        matrix, unit = (
            self._open(source),
            self.record.options.shown.target_sum if self.record else 1e6,
        )
        try:
            checked = read_counts(
                source, matrix, self.key, values=values, target_sum=unit, guess=guess
            )
        except ValueError as error:
            if self._refused is None or (guess and self._refused[0] is source):
                self._refused = source, error
            return None
        return Place(source, checked, self._same(source, checked.counts))

    def _as_recorded(self, source: Source) -> Place | None:
        """Read the matrix as the fit did, if a sample shows that it has not changed: no pass."""
        record, cells = self.record, self.cells
        if record is None or cells is None or not self._is_recorded(source):
            return None
        if record.rescaled and cells.factor is None:
            return None
        factor = cells.factor if record.rescaled else None
        counts = self._open(source).scaled_by(RowScaling(factor, record.whole, record.log_base))
        sample = take_sample(counts)
        rows, same = sample.summary, self._same(source, counts)
        if same is False or not rows.plausible or (record.whole and not rows.whole):
            return None
        if same is None and record.whole and record.rescaled:
            return None
        if same is None and not record.whole:  # nothing verifies these, but some changes show
            depth = cells.depth[sample.rows]
            normalised = rows.common_total and np.ptp(depth) > 0.01 * depth.max()
            logged = source.layer is None and "log1p" in self.adata.uns and looks_logged(rows)
            if normalised or logged or is_log1p(sample.block):
                return None
        checked = CheckedCounts(
            counts,
            cells.library_size,
            None,
            record.whole,
            source.layer,
            counts.shape[1],
            factor,
            record.log_base is not None,
        )
        return Place(source, checked, same)
