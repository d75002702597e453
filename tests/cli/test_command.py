"""The command as a whole, and the advice that it gives."""

import re
import shlex
from contextlib import redirect_stdout
from io import BytesIO, TextIOWrapper
from pathlib import Path

import anndata
import numpy as np
import pytest
from matplotlib.image import imread
from sklearn.preprocessing import scale

import scanpy_lag as sl
from scanpy_lag._cli.command import main
from tests.checks import close
from tests.cli.inputs import result
from tests.speed import slow_except


def test_the_shipped_cells(capsys, picture):
    main([])
    assert "LYZ" in capsys.readouterr().out
    assert imread(picture).std() > 0


def test_genes_in_rows_and_a_row_of_depths(adata, expected, capsys):
    table = adata.to_df()
    table.assign(library=2 * table.sum(axis=1)).T.to_csv("in.csv")
    main(["in.csv", "--transpose", "--depth-key", "library", "--out", "out.zarr"])
    assert "rows as genes" in capsys.readouterr().out
    close(anndata.read_zarr("out.zarr").layers["lag"], expected - np.log(2))


@pytest.mark.slow
@pytest.mark.usefixtures("picture")
@pytest.mark.parametrize("out", ["in.h5ad", "out.h5", "result"])
def test_command_lines_of_the_first_release(adata, expected, out):
    adata.write_h5ad("in.h5ad")
    main(["in.h5ad", "--out", out, "--picture", "picture"])
    saved = anndata.read_h5ad(out)
    close(saved.layers["lag"], expected)
    close(saved.X, adata.X, 0)
    assert {path.name for path in Path().iterdir()} == {"in.h5ad", out, "picture.png"}


def test_advice_names_flags_that_work(adata, expected, error):
    adata.raw = adata.copy()
    adata.X = scale(adata.X.toarray().astype(float))
    adata.write_h5ad("in.h5ad")
    assert "pass --raw" in error("in.h5ad")
    close(result("in.h5ad", "--raw").layers["lag"], expected)
    adata.layers["umis"] = adata.raw.X
    adata.write_h5ad("in.h5ad")
    assert "pass --layer umis" in error("in.h5ad")
    close(result("in.h5ad", "--layer", "umis").layers["lag"], expected)
    assert '--depth-key: there is no "dept"' in error("in.h5ad", "--depth-key", "dept")
    assert "--values rates needs --depth-key" in error("in.h5ad", "--raw", "--values", "rates")


@pytest.mark.parametrize("encoding", slow_except(["cp1252", "ascii"], "cp1252"))
def test_output_in_a_code_page_that_lacks_a_letter(adata, encoding):
    adata.to_df().rename(columns={"gene0": "IL-1β"}).to_csv("in.csv")
    with redirect_stdout(TextIOWrapper(BytesIO(), encoding, write_through=True)) as output:
        assert result("in.csv").var_names[0] == "IL-1β"
    assert rb"IL-1\u03b2" in output.buffer.getvalue()


def advised_flags(message):
    """Give the words of the first flags that a message says to pass."""
    found = re.search(r"(?:pass|Pass|latent_log) (--.*?)(?:\.\s|,| to | in place)", message)
    return shlex.split(found[1])


def test_advice_on_a_layer_with_a_space_and_on_leaving_a_layer(adata, expected, error):
    counts = adata.X.copy()
    adata.layers["raw counts"] = counts
    adata.layers["scaled"] = adata.X = scale(counts.toarray().astype(float))
    adata.write_h5ad("in.h5ad")
    close(result("in.h5ad", *advised_flags(error("in.h5ad"))).layers["lag"], expected)

    adata.X = adata.layers.pop("raw counts")
    adata.write_h5ad("in.h5ad")
    assert "omit --layer" in error("in.h5ad", "--layer", "scaled")
    close(result("in.h5ad").layers["lag"], expected)

    adata.raw = adata.copy()
    adata.X = adata.layers["scaled"]
    adata.write_h5ad("in.h5ad")
    assert "pass --raw and no --layer" in error("in.h5ad", "--layer", "scaled")
    close(result("in.h5ad", "--raw").layers["lag"], expected)


def test_advice_on_rates(adata, error):
    counts = adata.X.toarray() * np.random.default_rng(0).uniform(0.8, 1.2, adata.shape)
    adata.obs["library"] = counts.sum(axis=1)
    adata.X = 1e6 * counts / counts.sum(axis=1, keepdims=True)
    adata.write_h5ad("in.h5ad")
    assert "--values rates and the library sizes as --depth-key" in error("in.h5ad")
    saved = result("in.h5ad", "--values", "rates", "--depth-key", "library")
    close(saved.layers["lag"], sl.pp.latent_log(counts, values="counts"), 1e-3)


def test_advice_on_counts_that_are_not_whole(adata, error):
    adata.X = adata.X.toarray() * np.random.default_rng(0).uniform(20, 30, adata.shape)
    adata.write_h5ad("in.h5ad")
    assert "--values counts" in error("in.h5ad")
    saved = result("in.h5ad", "--values", "counts")
    close(saved.layers["lag"], sl.pp.latent_log(adata.X, values="counts"))


def test_advice_on_a_missing_raw_and_on_the_way_round(adata, expected, error):
    adata.to_df().to_csv("in.csv")
    assert "Omit --raw" in error("in.csv", "--raw")
    np.savetxt("cells.csv", adata.X.toarray(), "%d", ",")
    np.savetxt("genes.csv", adata.X.toarray().T, "%d", ",")
    for_genes, for_cells = re.findall(r"pass (--[\w-]+)", error("cells.csv"))
    close(result("genes.csv", for_genes).layers["lag"], expected)
    close(result("cells.csv", for_cells).layers["lag"], expected)


def test_advice_on_annotations(adata, expected, error):
    about = {"Entrez ID": 5000 + 37 * np.arange(adata.n_vars), "% GC": 41.5}
    adata.to_df().T.assign(**about, gene_name="A").to_csv("in.csv")
    flags = shlex.split(re.search("(--annotations.*) to the command", error("in.csv"))[1])
    saved = result("in.csv", *flags)
    close(saved.layers["lag"], expected)
    assert saved.var["Entrez ID"].iloc[1] == 5037
    close(result("in.csv", "--samples", "cell*").layers["lag"], expected)
