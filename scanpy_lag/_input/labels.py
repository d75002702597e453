"""Read columns of obs as groups of cells, in the order in which scanpy would list them."""

from collections.abc import Iterable

import pandas as pd
from natsort import natsorted

from .._messages import require_key
from .source import obs_column


def is_text(column: pd.Series) -> bool:
    """Tell whether a column holds strings that have not yet been made categorical."""
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    return not categorical and pd.api.types.infer_dtype(column) == "string"


def as_categories(column: pd.Series) -> pd.Categorical:
    """Give the categories that occur. Text is ordered as scanpy does: "2" before "10"."""
    labels = pd.Categorical(column).remove_unused_categories()
    return labels.reorder_categories(natsorted(labels.categories)) if is_text(column) else labels


def read_groups(obs: pd.DataFrame, key: str, argument: str) -> pd.Categorical:
    """Read a column of obs as groups, with their names as strings."""
    return as_categories(obs_column(obs, key, argument)).rename_categories(str)


def find_level(given: object, levels: list[str], where: str, argument: str) -> str:
    """Give the name of the level that the user means: 0 and "0" both find the dose "0.0".

    A refusal calls the levels `where`, and what was given `argument`.
    """
    name = str(given)
    if name not in levels:
        alike = [level for level in levels if _value_of(level) == _value_of(name)]
        name = alike[0] if len(alike) == 1 else name
        require_key(name, levels, where, argument)
    return name


def find_levels(given: object, levels: list[str], where: str, argument: str) -> list[str]:
    """Find one level or several as `find_level` does, and give each once."""
    several = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    return list(dict.fromkeys(find_level(each, levels, where, argument) for each in several))


def _value_of(name: str) -> float | str:
    """Give what all spellings of a number, a truth value or a date have in common."""
    try:
        number = float({"true": "1", "false": "0"}.get(name.lower(), name))
    except ValueError:
        return name.strip().removesuffix(" 00:00:00")
    # A column of float32 holds 0.1 as 0.10000000149, so fractions count to six digits.
    return number if number.is_integer() else float(f"{number:.6g}")
