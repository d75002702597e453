"""Parse the options, run the transform, and report."""

import argparse
import io
import sys
import time
import warnings
from pathlib import Path
from typing import Any, get_args

import numpy as np
from anndata import AnnData
from matplotlib.figure import Figure

from .. import datasets, pl, pp
from .._counts.find import ValueKind
from .._matrix.memory import available_memory
from .._messages import messages_for_the_command
from .destination import check_destination, check_picture, is_the_input
from .files import read_counts, refuse_choice
from .kept_input import list_fields, require_kept
from .tables.choice import Choice
from .write import write_picture, write_result

#: The layer is lazy if its float32 values would take more than half of the free memory.
_BYTES_PER_VALUE_WITH_MARGIN = 2 * 4
_MAX_VARIABLE_GENES = 2000
_N_GENES_PRINTED = 10
_MIN_SIZE_FOR_PCA = 3  # in cells with counts, and in variable genes


def main(arguments: list[str] | None = None) -> None:
    """Run the command. Warnings and errors are printed as one line each, with no traceback."""
    _escape_unprintable_characters()
    parser = _parser()
    options = parser.parse_args(arguments)
    with warnings.catch_warnings(), messages_for_the_command():
        warnings.showwarning = _print_warning
        try:
            _run(options)
        except MemoryError as error:  # Python's own has no message
            parser.exit(
                1, f"error: Not enough memory for {options.file or 'the example'}. {error}\n"
            )
        except (ImportError, OSError, TypeError, ValueError) as error:
            parser.exit(1, f"error: {error}\n")


def _escape_unprintable_characters() -> None:
    r"""Print the β of a gene's name as \u03b2, rather than fail, if the output's encoding lacks it.

    On Windows, output that goes to a file or a pipe has a code page such as cp1252.
    """
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def _print_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m scanpy_lag", description="Run the latent logarithm on counts."
    )
    add = parser.add_argument
    add(
        "file",
        nargs="?",
        type=Path,
        help="an .h5ad, .zarr, 10x .h5, .mtx or its folder, .csv or .tsv; by default, 700 blood "
        "cells that ship with scanpy",
    )
    add(
        "--transpose",
        action=argparse.BooleanOptionalAction,
        help="the file's rows are genes, or else cells; by default, the names decide",
    )
    names: dict[str, Any] = {"nargs": "+", "action": "extend", "default": [], "metavar": "NAME"}
    add("--samples", **names, help="read only these samples of a table: names, or such as 'GSM*'")
    add("--annotations", **names, help="these columns or rows of a table are not counts")
    add("--counts", **names, help="these columns or rows are counts, although they look otherwise")
    add("--depth-key", help="the column of obs with library sizes; by default, row sums")
    add("--layer", help="the layer with the counts; by default, X")
    add("--raw", action="store_true", help="take the counts from .raw")
    add("--values", choices=get_args(ValueKind), default="auto", help="what the values are")
    add("--picture", type=Path, default=Path("scanpy_lag.png"), help="where to save the picture")
    add("--out", type=Path, help="also write the result to this .h5ad or .zarr")
    return parser


def _run(options: argparse.Namespace) -> None:
    check_picture(options.picture)
    if options.out is not None:
        keeps_whole_input = not (options.raw or options.transpose)
        check_destination(options.out, options.file, keeps_whole_input=keeps_whole_input)
    adata, depth_key = _load(options)
    fields_to_keep = list_fields(adata) if is_the_input(options.out, options.file) else None
    _transform(adata, depth_key, options)
    _print_summary(adata)
    has_pca = _add_pca(adata)
    if fields_to_keep is not None:
        require_kept(fields_to_keep, adata, options.out)
    _save_picture(adata, options.picture, has_pca=has_pca)
    if options.out is not None:
        write_result(adata, options.out, options.file)


def _load(options: argparse.Namespace) -> tuple[AnnData, str | None]:
    """Give the counts, and the column of obs that has their depths, if there is one."""
    name = options.file or "pbmc68k_reduced"
    choice = Choice(
        options.samples, options.annotations, options.counts, options.transpose, options.depth_key
    )
    if options.file is None:
        refuse_choice(choice, name)
        adata, depth_key = datasets.pbmc700(), options.depth_key or "n_counts"
    else:
        adata, depth_key = read_counts(options.file, choice, raw=options.raw), options.depth_key
    print(f"{name}: {adata.n_obs:,} cells × {adata.n_vars:,} genes", flush=True)
    return adata, depth_key


def _transform(adata: AnnData, depth_key: str | None, options: argparse.Namespace) -> None:
    """Add the latent logs, and mark up to a third of the genes as variable."""
    adata.var_names_make_unique()
    lazy = _BYTES_PER_VALUE_WITH_MARGIN * adata.n_obs * adata.n_vars > available_memory()
    start = time.perf_counter()
    _add_latent_logs(adata, depth_key, options, lazy=lazy)
    if "lag_reads_per_molecule" in adata.obs.columns:
        print("The counts are reads without UMIs, so their molecules were modelled")
    print(f"latent_log took {time.perf_counter() - start:.1f} s")
    n_top_genes = min(_MAX_VARIABLE_GENES, max(1, adata.n_vars // 3))
    pp.highly_variable_genes(adata, n_top_genes=n_top_genes)


def _add_latent_logs(
    adata: AnnData, depth_key: str | None, options: argparse.Namespace, *, lazy: bool
) -> None:
    """Call `latent_log`. It logs a normalised matrix, which the output must keep as it came."""
    layer, had_note = options.layer, "log1p" in adata.uns
    matrix = adata.X if layer is None else adata.layers.get(layer)
    pp.latent_log(adata, depth_key, layer=layer, values=options.values, lazy=lazy)
    if layer is not None:
        adata.layers[layer] = matrix
    elif not adata.isbacked and adata.X is not matrix:
        adata.X = matrix
    if not had_note:
        adata.uns.pop("log1p", None)


def _print_summary(adata: AnnData) -> None:
    var = adata.var
    low, middle, high = np.percentile(var["lag_sigma2"], [5, 50, 95])
    print(
        f"Median depth {np.median(adata.obs['lag_depth']):,.0f}; "
        f"{var['lag_converged'].mean():.1%} of genes converged"
    )
    print(f"sigma2: median {middle:.2f}, 90% of genes between {low:.2f} and {high:.2f}")
    top = var.sort_values("highly_variable_rank").head(_N_GENES_PRINTED)
    print("The most variable genes:")
    print(top[["lag_mu", "lag_sigma2"]].round(2).to_string())


def _add_pca(adata: AnnData) -> bool:
    """Add a PCA unless there are too few cells or genes, and tell whether one was added."""
    n_cells = np.count_nonzero(adata.obs["lag_depth"])
    if min(n_cells, adata.var["highly_variable"].sum()) < _MIN_SIZE_FOR_PCA:
        return False
    pp.pca(adata)
    return True


def _save_picture(adata: AnnData, picture: Path, *, has_pca: bool) -> None:
    """Draw the most variable gene, the priors, and how much the PCA depends on depth."""
    figure = Figure(figsize=(10, 7.5), layout="constrained")
    axes = figure.subplots(2, 2)
    top_gene = adata.var.sort_values("highly_variable_rank").index[0]
    pl.gene(adata, top_gene, ax=axes[0], show=False)
    pl.prior(adata, ax=axes[1, 0], show=False)
    if has_pca:
        pl.depth_dependence(adata, ax=axes[1, 1], show=False)
    write_picture(figure, picture)
