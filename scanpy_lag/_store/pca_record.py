"""The record in `uns["pca"]["lag"]` that lets other cells be projected into a PCA."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from .._messages import MissingKeyError
from .._model.parameters import Parameters
from .._model.pca.depth_model import DepthModel
from .._model.pca.embedding import Embedding
from .._model.types import Floats
from .batch_effects import BatchEffects
from .named_prior import NamedPrior
from .records import in_memory, read_covariates, require_known_format, store_covariates
from .value_options import ValueOptions


class ScoreRegression(NamedTuple):
    """What is subtracted from the scores: `terms(obs[columns]) @ coefficients`."""

    columns: list[str]
    centre: Floats
    coefficients: Floats
    #: The columns' SDs. With them, there is also a term for each column's square.
    scale: Floats | None = None

    def terms(self, numbers: Floats) -> Floats:
        """Give terms whose means over the cells of the PCA are 0."""
        centred = numbers - self.centre
        if self.scale is None:
            return centred
        standard = np.divide(centred, self.scale, out=0 * centred, where=self.scale > 0)
        return np.hstack([centred, standard**2 - (self.scale > 0)])

    def to_record(self) -> dict[str, Any]:
        """The squares stand apart, so that the rest is the regression of format version 2."""
        n, coefficients = len(self.columns), self.coefficients
        line = {"columns": self.columns, "centre": self.centre, "coefficients": coefficients[:n]}
        squares = {"squares": {"scale": self.scale, "coefficients": coefficients[n:]}}
        return {"regression": line} | ({} if self.scale is None else squares)

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "ScoreRegression":
        line, squares = cls(**record["regression"]), record.get("squares")
        if squares is None:
            return line
        both = np.vstack([line.coefficients, squares["coefficients"]])
        return line._replace(coefficients=both, scale=squares["scale"])


@dataclass(frozen=True)
class PcaSpace:
    """All that defines a PCA space. It stays whole when the reference is subset."""

    prior: NamedPrior
    value_options: ValueOptions
    embedding: Embedding
    regression: ScoreRegression | None = None


def store_space(space: PcaSpace) -> dict[str, Any]:
    prior, embedding = space.prior, space.embedding
    record = {
        "format_version": 1,
        "genes": np.asarray(prior.genes, dtype=object),
        "prior": dict(vars(prior.parameters)),
        "covariates": store_covariates(prior.covariates),
        "loadings": embedding.loadings.astype(np.float32),
        "centre": embedding.centre,
        "weight": embedding.weight,
        **space.value_options.to_dict(),
    }
    if (depth := embedding.depth) is not None:
        record["depth"] = {name: value for name, value in vars(depth).items() if name != "prior"}
    if space.regression is not None:
        record |= {"format_version": 2, **space.regression.to_record()}
    if (batches := prior.batches) is not None:
        arrays = {"effects": batches.effects, "model": batches.model}
        record |= {"format_version": 3, "batches": batches.constants() | arrays}
    if not prior.covariates:
        del record["prior"]["beta"]  # zarr cannot store an array with no columns
    return record


def pca_keys(key_added: str | None) -> tuple[str, str, str]:
    """Give scanpy's keys in obsm, varm and uns."""
    return ("X_pca", "PCs", "pca") if key_added is None else (key_added, key_added, key_added)


def require_space(adata: AnnData, key: str, name: str) -> None:
    if "lag" not in adata.uns.get(key, {}):
        msg = f'{name}.uns["{key}"] holds no PCA from scanpy_lag. Run sl.pp.pca({name}) first.'
        raise MissingKeyError(msg)


def read_space(reference: AnnData, key: str) -> PcaSpace:
    require_space(reference, key, "reference")
    record = in_memory(reference.uns[key]["lag"])
    require_known_format(record["format_version"], f'reference.uns["{key}"]["lag"]')
    genes, shown = pd.Index(record["genes"]), ValueOptions.from_dict(record)
    parameters = Parameters(**{"beta": np.zeros((len(genes), 0)), **record["prior"]})
    depth = DepthModel(parameters, **record["depth"]) if "depth" in record else None
    embedding = Embedding(
        record["loadings"].astype(float), record["centre"], record["weight"], depth
    )
    batches = record.get("batches")
    batches = batches and BatchEffects.from_arrays(batches["effects"], batches["model"], batches)
    prior = NamedPrior(
        parameters, genes, shown.target_sum, None, read_covariates(record), batches=batches
    )
    regression = ScoreRegression.from_record(record) if "regression" in record else None
    return PcaSpace(prior, shown, embedding, regression)
