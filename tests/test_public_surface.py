"""A program written for a release keeps working: no name, argument or flag goes or changes.

fixtures/write_surface.py wrote the surfaces of releases 0.3, 0.5 and 0.6. Never edit those files;
write another for each new release. New names, optional arguments and optional flags pass these
tests.
"""

import inspect
import json
import pkgutil
import re
from pathlib import Path

import pytest

import scanpy_lag as sl
from tests.drop_in.test_modules import REPLACED
from tests.fixtures.write_surface import command_line, parameters, pickles, public_objects

SURFACES = {
    path.stem.removeprefix("surface_"): json.loads(path.read_text())
    for path in sorted((Path(__file__).parent / "fixtures").glob("surface_*.json"))
}
#: The calls that we broke on purpose. docs/upgrading.md has the step for each.
BROKEN = {
    ("0.5", "scanpy_lag.pp.log1p"): [
        "the default of sparse was False, and is True",
        "prior is gone",
    ],
}
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
VARIABLE = ("VAR_POSITIONAL", "VAR_KEYWORD")


def broken_calls(old, new):
    """List the ways in which a call that fits the `old` parameters fails to fit the `new` ones."""
    problems = []
    old_order, new_order = (
        [name for name, kind, _ in each if kind in POSITIONAL] for each in (old, new)
    )
    if new_order[: len(old_order)] != old_order:
        problems.append(f"the positional arguments were {old_order}, and are {new_order}")
    now = {name: (kind, default) for name, kind, default in new}
    for parameter in old:
        problems += broken_uses(*parameter, now)
    for name in now.keys() - {name for name, _, _ in old}:
        kind, default = now[name]
        if default is None and kind not in VARIABLE:
            problems.append(f"{name} is new and required")
    return problems


def broken_uses(name, kind, default, now):
    if kind in VARIABLE:
        still_there = any(new_kind == kind for new_kind, _ in now.values())
        return [] if still_there else [f"the variable arguments {name} are gone"]
    if name not in now:
        return [f"{name} is gone"]
    new_kind, new_default = now[name]
    if new_kind not in (kind, "POSITIONAL_OR_KEYWORD"):
        return [f"{name} was {kind}, and is {new_kind}"]
    if default is not None and new_default != default:
        return [f"the default of {name} was {default}, and is {new_default}"]
    return []


@pytest.mark.parametrize(
    ("release", "name", "frozen"),
    [
        pytest.param(release, *each, id=f"{release}-{each[0]}")
        for release, surface in SURFACES.items()
        for each in surface["names"].items()
    ],
)
def test_a_public_name_is_still_there_and_takes_the_same_calls(release, name, frozen):
    thing = public_objects()[name]
    if not frozen:
        return  # a module, a property or a setting, which only has to exist
    assert pickles(thing) or not frozen["pickles"]
    if frozen["parameters"] == "scanpy's":
        original = pkgutil.resolve_name(name.removeprefix("scanpy_lag."))
        assert inspect.signature(thing) == inspect.signature(original)
    else:
        assert broken_calls(frozen["parameters"], parameters(thing)) == BROKEN.get(
            (release, name), []
        )


@pytest.mark.parametrize("name", ["check_memory", "n_jobs", "notes", "progress"])
def test_a_setting_can_still_be_set(name):
    settings = type(sl.settings)()
    setattr(settings, name, 1)
    assert getattr(settings, name) == 1


@pytest.mark.parametrize("surface", SURFACES.values())
def test_the_command_line_takes_the_same_flags(surface):
    flags = command_line()
    for flag, frozen in surface["flags"].items():
        now = flags[flag]
        assert now | {"choices": None} == frozen | {"choices": None}, flag
        if now["choices"] is not None:
            assert frozen["choices"], flag
            assert set(frozen["choices"]) <= set(now["choices"]), flag
    assert [flag for flag, now in flags.items() if now["required"]] == []


@pytest.mark.parametrize(
    ("changed", "breaks"),
    [
        (lambda a, b=1, *, c=2, **rest: 0, False),
        (lambda a, b=1, *, d=None, c=2, **others: 0, False),
        (lambda a=0, b=1, c=2, d=3, **rest: 0, False),
        (lambda a, d=0, b=1, *, c=2, **rest: 0, True),
        (lambda a, *, b=1, c=2, **rest: 0, True),
        (lambda a, /, b=1, *, c=2, **rest: 0, True),
        (lambda a, b=1, *, renamed=2, **rest: 0, True),
        (lambda a, b=1, *, c=3, **rest: 0, True),
        (lambda a, b=1, *, c, **rest: 0, True),
        (lambda a, b=1, *, c=2, d, **rest: 0, True),
        (lambda a, b=1, *, c=2: 0, True),
    ],
)
def test_the_comparison_tells_additions_from_breaks(changed, breaks):
    old = parameters(lambda a, b=1, *, c=2, **rest: 0)
    assert bool(broken_calls(old, parameters(changed))) == breaks


def test_public_names_are_those_of_the_reference():
    page = (Path(__file__).parents[1] / "docs" / "api.rst").read_text("utf-8")
    documented = set(re.findall(r"^\.\. auto\w+:: scanpy_lag\.([\w.]+)", page, re.MULTILINE))

    def public(module):
        return {name for name in vars(module) if not name.startswith("_")}

    modules = {"datasets", "pl", "pp", "tl"}
    names = {f"{module}.{name}" for module in modules for name in public(getattr(sl, module))}
    of_import = {name for name in documented if name.startswith("scanpy.")}
    assert names | (public(sl) - modules - {"scanpy"}) == documented - of_import
    replaced = {f"scanpy.{module}.{name}" for module in REPLACED for name in REPLACED[module]}
    # These have no entry of their own. Only scanpy 1.13 and later have the last.
    aliases = {"scanpy.tl.pca", "scanpy.tl.louvain", "scanpy.pp.harmony_integrate"}
    assert of_import == (replaced - aliases) | {"scanpy.external.pp.harmony_integrate"}
