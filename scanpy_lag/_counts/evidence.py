"""Where counts, divisors and depths may be. Nothing here is believed before it is verified."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._input.depth import usual_depths
from .._input.source import Source, find_source, genes_in_raw, raw_source
from .._messages import RefusalError
from .._model.row_scaling import RowScaling
from .._model.types import Floats
from .._store.corrections import read_size_factor
from .._store.fingerprints import fingerprints_match
from .._store.fit_fields import read_cell_fields
from .._store.fit_record import read_record
from .candidate import CountsCandidate, as_it_is, undone
from .detect_transforms import is_log1p, log_bases, looks_logged
from .precision import looks_rounded
from .recover import by_library_size, recover
from .size_factors import follow_factors
from .summary import FEW_ROWS, MatrixSummary, row_sums

_KEPT = re.compile(r"(lag_)?counts(?(1)(_\d+)?)")


class Evidence:
    """What an object offers beside the matrix of a step. Each of its matrices is surveyed once."""

    def __init__(self, source: Source, key: str, n_jobs: int | None, given: Floats | None) -> None:
        self.source, self.adata, self.n_jobs = source, source.adata, n_jobs
        self.record = None if self.adata is None else read_record(self.adata, key)
        self.cells = None if self.adata is None else read_cell_fields(self.adata, key)
        self.spots = self.cells.fingerprint if self.cells else None
        self.size_factor = read_size_factor(self.adata)
        self.given, self.usual = [] if given is None else [given], usual_depths(source)
        self.stored = [self.cells.library_size] if self.cells else []
        self._read: dict[str, CountsCandidate | None] = {}

    def survey(self, source: Source) -> MatrixSummary:
        return MatrixSummary(source, self.n_jobs, self.spots)

    def is_fitted(self, reading: CountsCandidate) -> bool | None:
        """Tell whether these are the counts of the stored fit; None if that cannot be told."""
        counts = reading.scaling.of_each_row(reading.place.rows.spotted)
        return fingerprints_match(self.spots, reading.place.spotted, counts)

    def plain(self, survey: MatrixSummary) -> CountsCandidate | None:
        """Read values that need no undoing: whole counts, or what the stored fit took them for."""
        if not (survey.sample.summary.plausible and survey.rows.plausible):
            return None
        sample, record, reading = survey.sample, self.record, as_it_is(survey)
        recorded = record and not survey.source.is_raw and survey.source.layer == record.layer
        if record and recorded and record.rescaled and not (record.is_integer or record.log_base):
            factor = self.cells.factor if self.cells else None
            rates = factor is not None and CountsCandidate(
                survey, reading.totals * factor, False, RowScaling(factor)
            )
            if rates and record.depth_given and self.is_fitted(rates) is not False:
                return rates
        if (fitted := self.is_fitted(reading)) is None and record and recorded:  # release 0.1
            changed = survey.rows.common_total or is_log1p(sample.block)
            fitted = not (record.is_integer or record.rescaled or changed)
        # Whole numbers can be normalised too: if rounded, or if every depth divides the target.
        exact = sample.summary.common_total and sample.summary.smallest.min() > 1
        unchanged = fitted and (reading.whole or not (record and record.is_integer))
        is_plain = reading.whole and not (exact or looks_rounded(sample.block))
        return reading if unchanged or is_plain else None

    def recovered(self, survey: MatrixSummary) -> CountsCandidate | None:
        """Undo normalising and logging. Counts that are not whole need a witness."""
        if not (survey.sample.block.nnz and survey.sample.summary.plausible):
            return None
        bases = [None, *log_bases(survey.sample.block, self.adata)]
        found = recover(survey, bases, [*self.given, *self.usual, *self.stored])
        if found or survey.rows.whole or not survey.rows.plausible:
            return found
        factors = [self.size_factor, self.cells and self.cells.factor]
        for base in bases:
            for scaling in (RowScaling(each, False, base) for each in factors if each is not None):
                if self.is_fitted(found := undone(survey, scaling, survey.rows.total)):
                    return replace(found, totals=row_sums(found.counts))
            for depth in self.stored:
                found = by_library_size(survey, base, depth)
                if found and self.is_fitted(found) is not False and not self._was_whole:
                    return found
        # Nothing verifies the rest, so the column must be known to hold the rows' old sums. Whole
        # numbers under another name may be the reads behind TPM, which the user must confirm.
        sums = self.usual
        for given in self.given:
            named = any(np.array_equal(given, each) for each in sums)
            sums = [given] if named or (given % 1).any() else []
        return next(filter(None, (by_library_size(survey, None, each) for each in sums)), None)

    @property
    def _was_whole(self) -> bool:
        return bool(self.record and self.record.is_integer)

    def in_layers(self) -> Iterator[CountsCandidate]:
        """Give the counts of the stored fit's layer, and of those in which counts are kept."""
        adata, source = self.adata, self.source
        if adata is None or not adata.var_names.equals(source.var_names):
            return
        kept = sorted(filter(_KEPT.fullmatch, filter(None, adata.layers)), reverse=True)
        for name in dict.fromkeys([self.record.layer if self.record else None, *kept]):
            if name and name != source.layer and name in adata.layers:
                yield from filter(None, [self._in(find_source(adata, name))])

    @cached_property
    def in_raw(self) -> CountsCandidate | None:
        """The counts of `.raw` in all its genes, if it has those of the object."""
        if self.adata is None or self.source.is_raw or genes_in_raw(self.adata) is None:
            return None
        return self._in(raw_source(self.adata))

    def kept(self) -> Iterator[CountsCandidate]:
        yield from self.in_layers()
        if self.in_raw:
            part = replace(self.in_raw, genes=genes_in_raw(self.adata))
            yield replace(part, totals=row_sums(part.counts))

    def raw_depths(self, reading: CountsCandidate) -> Iterator[Floats]:
        """Give the depths of `.raw` if it has these counts. It may know of dropped genes."""
        if raw := self.in_raw:
            sums = raw.take(FEW_ROWS, genes_in_raw(self.adata)).sum(axis=1)
            if np.allclose(sums, reading.take(FEW_ROWS).sum(axis=1), rtol=1e-2):
                yield follow_factors(raw.divisor, raw.totals, self.usual)

    def divisors(self, reading: CountsCandidate) -> Iterator[Floats]:
        """Give what the rows of the step's matrix may have been divided by, up to one factor."""
        yield from (each for each in (self.size_factor, reading.divisor) if each is not None)
        yield from (*self.stored, reading.totals, *self.usual, np.ones(reading.totals.size))
        if raw := self.in_raw:
            yield raw.totals if raw.divisor is None else raw.divisor

    def _in(self, source: Source) -> CountsCandidate | None:
        if source.name not in self._read:
            self._read[source.name] = None
            with suppress(RefusalError):  # a matrix of text, say
                survey = self.survey(source)
                found = self.plain(survey) or self.recovered(survey) or _by_name(survey)
                self._read[source.name] = found
        return self._read[source.name]


def _by_name(survey: MatrixSummary) -> CountsCandidate | None:
    """A layer's name vouches for fractions, unless they look normalised or logged."""
    rows = survey.rows
    if not (survey.source.layer and _KEPT.fullmatch(survey.source.layer) and rows.plausible):
        return None
    changed = rows.common_total or looks_logged(rows) or is_log1p(survey.sample.block)
    return as_it_is(survey) if rows.whole or not changed else None
