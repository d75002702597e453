"""`read_stored` reads an object once. Until `commit`, a call sees only what it gives."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import pandas as pd
from anndata import AnnData

from .._input.depth import usual_depths
from .._input.source import Source, bare_source, genes_in_raw, require_anndata
from .._matrix.types import Matrix
from .._messages import RefusalError, WrongTypeError, option, require_key
from .._model.types import Floats, Ints
from .fit_fields import CellFields, read_cell_fields
from .fit_record import DEFAULT_KEY, FitRecord, read_records
from .notes import Notes, read_notes


@dataclass(frozen=True, kw_only=True)
class Stored:
    """An object's matrices, and all that earlier calls have stored in it. A bare matrix has none.

    The user may have changed a matrix since those calls. So what they stored only says what to try,
    and `_counts/` verifies it against the matrix.
    """

    #: `adata.X`, or the bare matrix. Its `matrix` is None if the object has no X.
    x: Source
    raw: Source | None = None
    layers: Mapping[str, Matrix] = field(default_factory=dict)
    #: For the columns that the user names, such as covariates.
    obs: pd.DataFrame | None = None
    #: The columns that often hold library sizes, such as obs["total_counts"].
    depth_columns: list[Floats] = field(default_factory=list)
    notes: Notes = field(default_factory=Notes)

    #: The key of the fit that the call is about: its `key_added` or `lag_key`.
    key: str = DEFAULT_KEY
    #: Each fit's entry in uns, and its fields in obs, by key. A join may have left either alone.
    records: Mapping[str, FitRecord] = field(default_factory=dict)
    cell_fields: Mapping[str, CellFields | None] = field(default_factory=dict)

    @property
    def record(self) -> FitRecord | None:
        return self.records.get(self.key)

    @property
    def cells(self) -> CellFields | None:
        return self.cell_fields.get(self.key)

    @property
    def fit_keys(self) -> list[str]:
        """The keys of the fits, but for those that later ones have replaced."""
        return [key for key, record in self.records.items() if record.first_key is None]

    @cached_property
    def genes_in_raw(self) -> Ints | None:
        """The position in `.raw` of each of the object's genes, or None unless it has them all."""
        return None if self.raw is None else genes_in_raw(self.x.var, self.raw.var)

    def source(self, layer: str | None = None, *, use_raw: bool = False) -> Source:
        """Give X, the layer or `.raw`, as scanpy's arguments of these names choose."""
        if use_raw:
            if layer is not None or self.raw is None:
                cause = "adata.raw is empty" if layer is None else "so is layer"
                msg = f"use_raw is set, and {cause}. Omit use_raw."
                raise RefusalError(msg)
            return self.raw
        if layer is None:
            if self.x.matrix is None:
                name_it = f"Name the layer that holds the counts with {option('layer', '...')}."
                msg = f"adata.X is None. {name_it}"
                raise RefusalError(msg)
            return self.x
        if self.obs is None:
            msg = "layer needs an AnnData, and got a bare matrix. Omit layer."
            raise WrongTypeError(msg)
        require_key(layer, self.layers, "adata.layers", option("layer"))
        name = f'adata.layers["{layer}"]'
        return replace(self.x, matrix=self.layers[layer], name=name, layer=layer)

    def all_sources(self) -> list[Source]:
        """List the layers, X and `.raw`, as far as the object has them."""
        layers = [self.source(name) for name in self.layers if name]
        return [each for each in (*layers, self.x, self.raw) if each and each.matrix is not None]


def read_stored(data: AnnData | Matrix, key: str = DEFAULT_KEY) -> Stored:
    """Read an AnnData, a DataFrame or a bare matrix. No matrix's values are looked at yet."""
    is_mudata = hasattr(data, "mod") and hasattr(data, "obs")
    if not (isinstance(data, AnnData) or is_mudata):
        return Stored(x=bare_source(data), key=key)
    require_anndata(data)  # which tells the user of a MuData to pass one modality
    adata: Any = data
    x = Source(adata.X, "adata.X", adata.obs_names, adata.var_names, adata.var, adata.varm)
    raw = adata.raw
    if raw is not None and (raw_x := raw.X) is not None:
        raw = Source(raw_x, "adata.raw", x.obs_names, raw.var_names, raw.var, raw.varm, is_raw=True)
    records = read_records(adata)
    return Stored(
        x=x,
        raw=raw if isinstance(raw, Source) else None,
        layers=adata.layers,
        obs=adata.obs,
        depth_columns=usual_depths(adata.obs),
        notes=read_notes(adata),
        key=key,
        records=records,
        cell_fields={each: read_cell_fields(adata, each) for each in {key, DEFAULT_KEY, *records}},
    )
