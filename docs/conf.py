import os
import re

import scanpy
from sphinx.application import Sphinx

import scanpy_lag

project = "scanpy_lag"
author = "The scanpy_lag developers"
copyright = "2026, the scanpy_lag developers"
release = scanpy_lag.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.intersphinx", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "**/.ipynb_checkpoints"]
html_theme = "furo"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
default_role = "code"
myst_heading_anchors = 3
napoleon_custom_sections = [("Returns", "notes_style")]  # prose and lists of fields, not types
nb_execution_mode = "off"  # the notebooks keep their output; the tests run them

# Links to other manuals need their indexes from the network, and a failed download is a warning.
# So they are made only on Read the Docs, or with READTHEDOCS=True. Elsewhere they are plain code.
if os.environ.get("READTHEDOCS") == "True":
    intersphinx_mapping = {
        "anndata": ("https://anndata.readthedocs.io/en/stable/", None),
        "scanpy": ("https://scanpy.readthedocs.io/en/stable/", None),
    }
    intersphinx_timeout = 30  # seconds

#: What docstrings write plainly, since they are also read in a notebook, and the link for each.
LINKS = (
    (r"``sc\.((?:pp|tl|pl|get)\.\w+)``", r":func:`sc.\1 <scanpy.\1>`"),
    (r"(?<!\S)AnnData(?=[.,:;]?(\s|$))", r":class:`~anndata.AnnData`"),
)


def add_links(
    _app: Sphinx, _what: str, name: str, _obj: object, _options: object, lines: list[str]
) -> None:
    """Link a docstring to AnnData, to the scanpy functions it names, and to its own counterpart."""
    for k, line in enumerate(lines):
        is_example = line.lstrip().startswith((">>>", "..."))
        if not is_example:
            for pattern, link in LINKS:
                lines[k] = re.sub(pattern, link, lines[k])
    *_, module, function = name.split(".")
    if module in ("pp", "tl", "pl") and hasattr(getattr(scanpy, module), function):
        lines += ["", f".. seealso:: :func:`scanpy.{module}.{function}`", ""]


def drop_scanpys_help(
    _app: Sphinx, _what: str, _name: str, _obj: object, _options: object, lines: list[str]
) -> None:
    """The help of the import's functions ends with scanpy's, which has a manual of its own."""
    if "scanpy's own help follows." in lines:
        del lines[lines.index("scanpy's own help follows.") :]


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", drop_scanpys_help, priority=100)
    app.connect("autodoc-process-docstring", add_links)
