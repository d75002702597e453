"""Read the arguments that scanpy 1.13 introduced as the older ones that they replace.

That version names a part of an AnnData by an *accessor*, such as `A.layers["counts"]` or the text
"layers.counts". So `use="layers.counts"` means `layer="counts"`, and `mask="var.hvg"` means
`mask_var="hvg"`. Each function here translates one argument into a mapping of older ones, which
are all that the rest of this package reads. It refuses a value that they cannot express.
"""

from collections.abc import Callable, Collection, Mapping
from typing import Any, Literal, NamedTuple, NoReturn

import scanpy as sc

from .._messages import RefusalError
from .genes import UNSET

Translation = Callable[[Any], dict[str, Any]]


class Place(NamedTuple):
    """A part of an AnnData, such as ("layers", "counts"). X is ("layers", None)."""

    attribute: str
    key: str | None


X = Place("layers", None)


def place_of(accessor: object) -> Place:
    """Tell which matrix, or which column of obs or var, an accessor or its text names."""
    try:
        from anndata import acc
    except ImportError:
        msg = f"Reading {accessor!r} needs anndata 0.13 or later."
        raise RefusalError(msg) from None
    try:
        found: Any = acc.A.resolve(accessor) if isinstance(accessor, str) else accessor
    except ValueError:
        found = None
    if isinstance(found, acc.LayerAcc):
        return Place("layers", found.k)
    if isinstance(found, acc.MultiAcc):
        return Place(f"{found.dim}m", found.k)
    if isinstance(found, acc.GraphAcc):
        return Place(f"{found.dim}p", found.k)
    if isinstance(found, acc.AdRef) and isinstance(found.acc, acc.MetaAcc) and found.idx:
        return Place(found.acc.dim, found.idx)
    _refuse(accessor, '"X", "layers.counts" or "obs.batch"')


def key_in(attribute: str, accessor: object) -> str:
    """Give the key that an accessor names in this attribute, and refuse any other."""
    place = place_of(accessor)
    if place.attribute != attribute or place.key is None:
        _refuse(accessor, f'"{attribute}.name"')
    return place.key


def _refuse(accessor: object, examples: str) -> NoReturn:
    msg = f"Cannot work with {accessor!r} here. Name a part of the AnnData, such as {examples}."
    raise RefusalError(msg)


def preset_key(function: str) -> str | None:
    """Give the default `key_added` of `pca` or `diffmap`, which scanpy's preset may change."""
    defaults = getattr(getattr(sc.settings, "preset", None), function, None)
    return getattr(defaults, "key_added", None)


def in_older_names(name: str, given: Mapping[str, Any], translate: Translation) -> dict[str, Any]:
    """Translate `given[name]`, and refuse a call that has one of the older arguments too."""
    older = translate(given[name])
    if older.get("inplace") is False and given.get("copy"):
        msg = f"Both {name}=True and copy=True were given. Omit copy."
        raise RefusalError(msg)
    for other in older.keys() - {name}:
        if not isinstance(given.get(other), bool | None):  # a flag may stand at its default
            msg = f"Both {name} and {other} were given. Omit {other}."
            raise RefusalError(msg)
    return older


def take_newer(
    scanpy_arguments: dict[str, Any], older: Mapping[str, Any], **translations: Translation
) -> dict[str, Any]:
    """For our own functions: pop the newer arguments, and give `older` as they change it."""
    given = dict(older)
    for name in translations.keys() & scanpy_arguments.keys():
        named = {key: value for key, value in older.items() if value is not UNSET}
        given |= in_older_names(
            name, named | {name: scanpy_arguments.pop(name)}, translations[name]
        )
    return given


# What to read: `use`.


def layer(use: object) -> dict[str, Any]:
    if use is None:
        return {}
    return {"layer": None if place_of(use) == X else key_in("layers", use)}


def layer_or_obsm(use: object) -> dict[str, Any]:
    if use is not None and place_of(use).attribute == "obsm":
        return {"layer": None, "obsm": key_in("obsm", use)}
    return layer(use)


def layer_not_raw(use: object) -> dict[str, Any]:
    """For the functions that read `.raw` unless a matrix is named."""
    return {} if use is None else layer(use) | {"use_raw": False}


def representation(use: object) -> dict[str, Any]:
    """For `neighbors`. A layer counts as X, since neither is an embedding."""
    if use is None:
        return {}
    return {"use_rep": layer_or_obsm(use).get("obsm", "X")}


def graph(use: object) -> dict[str, Any]:
    return {} if use is None else {"obsp": key_in("obsp", use)}


def embedding(older: str) -> Translation:
    """For an argument that names an entry of obsm, and whose older name is `older`."""
    return lambda use: {} if use is None else {older: key_in("obsm", use)}


# Columns of obs and var.


def _is_accessor(value: object) -> bool:
    return type(value).__module__.startswith("anndata.acc")


def gene_mask(mask: object) -> dict[str, Any]:
    is_array = not (isinstance(mask, str) or _is_accessor(mask))
    return {"mask_var": mask if is_array else key_in("var", mask)}


def columns(older: str, *, text: Literal["name", "accessor", "by preset"]) -> Translation:
    """For an argument that names one or several columns of obs.

    `text` says how scanpy reads a string. "by preset" is as a name, unless the user has chosen
    the preset of scanpy 2.
    """

    def name_of(column: Any) -> Any:  # noqa: ANN401
        is_scanpy_2 = "v2" in str(getattr(sc.settings, "preset", ""))
        text_is_accessor = text == "accessor" or (text == "by preset" and is_scanpy_2)
        if _is_accessor(column) or (isinstance(column, str) and text_is_accessor):
            return key_in("obs", column)
        return column

    def translate(value: Any) -> dict[str, Any]:  # noqa: ANN401
        if value is None:
            return {}
        are_several = isinstance(value, Collection) and not isinstance(value, str)
        return {older: [name_of(each) for each in value] if are_several else name_of(value)}

    return translate


# Where to write: `out`. False is the usual place, and True returns the result instead.


def returned(out: object) -> dict[str, Any]:
    """For the functions that have only one place to write to."""
    if not isinstance(out, bool):
        msg = f"out is {out!r}. Give True or False."
        raise RefusalError(msg)
    return {"inplace": False} if out else {}


def returned_or_anywhere(out: object) -> dict[str, Any]:
    """For a function whose results we never read, so that their places do not matter."""
    return returned(out is True)


def stored_in(attribute: str, older: str = "key_added") -> Translation:
    """For a function whose result goes to this attribute."""
    return lambda out: returned(out) if isinstance(out, bool) else {older: key_in(attribute, out)}


def transformed_matrix(out: object) -> dict[str, Any]:
    """For the transforms. `written_to` lists the places of their results, and had no older name."""
    if isinstance(out, bool):
        return returned(out)
    accessors = out.values() if isinstance(out, Mapping) else [out]
    return {"written_to": [place_of(each) for each in accessors]}


def pca_fields(out: object) -> dict[str, Any]:
    if not isinstance(out, Mapping):
        return stored_in("obsm")(out)
    if out.keys() == {"embedding", "loadings"}:
        keys = key_in("obsm", out["embedding"]), key_in("varm", out["loadings"])
        if keys == ("X_pca", "PCs"):
            return {"key_added": None}
        if keys[0] == keys[1] != "X_pca":
            return {"key_added": keys[0]}
    _refuse(out, '"obsm.name"')


def stored_pca(out: object) -> dict[str, Any]:
    """For `sl.pp.pca`, which always writes its result."""
    if out is True:
        msg = "sl.pp.pca cannot obey out=True. Pass copy=True, and read obsm of the copy."
        raise RefusalError(msg)
    return pca_fields(out)


def graph_fields(out: object) -> dict[str, Any]:
    """For `neighbors`, whose record in `uns` is named after the connectivities."""
    if not isinstance(out, Mapping):
        return stored_in("obsp")(out)
    key = key_in("obsp", out.get("connectivities"))
    return {"key_added": None if key == "connectivities" else key}
