"""Matrix Market files, and the folders of Cell Ranger, STARsolo and Parse Biosciences."""

from pathlib import Path

import pytest
from scipy import io, sparse

from tests.checks import close
from tests.cli.inputs import read_input, write_10x_folder


def test_a_10x_folder_with_two_samples_is_refused(adata, error):
    write_10x_folder(adata, "raw")
    for path in list(Path("raw").iterdir()):
        path.with_name(f"GSM2_{path.name}").write_bytes(path.read_bytes())
        path.rename(path.with_name(f"GSM1_{path.name}"))
    assert '2 samples ("GSM1_matrix.mtx", "GSM2_matrix.mtx")' in error("raw")
    assert list(read_input("raw/GSM2_matrix.mtx").var_names) == list(adata.var_names)


@pytest.mark.parametrize("transpose", [None, True])
@pytest.mark.parametrize("n_genes", [60, 80])
def test_a_matrix_is_read_with_the_names_beside_it(adata, n_genes, transpose):
    write_10x_folder(adata := adata[:, :n_genes], "raw")
    found = read_input("raw/matrix.mtx", transpose=transpose)
    close(found.X, adata.X, 0)
    assert (found.obs_names[1], found.var_names[2]) == ("cell1", "gene2")


def test_names_of_another_matrix_are_refused(adata, error):
    write_10x_folder(adata, "raw")
    io.mmwrite("raw/matrix.mtx", adata.X[:9])
    assert "is 9 × 80, but genes.tsv names 80 genes and barcodes.tsv 60" in error("raw")


def test_a_matrix_without_names_needs_a_flag(adata, error):
    io.mmwrite("in.mtx", adata.X)
    assert "--no-transpose" in error("in.mtx")
    close(read_input("in.mtx", transpose=False).X, adata.X, 0)
    close(read_input("in.mtx", transpose=True).X, adata.X.T, 0)


@pytest.mark.parametrize("name", ["count_matrix.mtx", "DGE.mtx"])
def test_a_folder_of_parse_biosciences_has_cells_in_its_rows(name):
    io.mmwrite(name, sparse.coo_matrix([[1, 0], [2, 3]]))
    Path("all_genes.csv").write_text("gene_id,gene_name,genome\nENSG1,LYZ,hg38\nENSG2,,hg38\n")
    Path("cell_metadata.csv").write_text("sample;bc_wells;n\na;01_01_07;1\nb;01_02_33;5\n")
    found = read_input(".")
    assert found.to_df().loc["01_02_33"].to_dict() == {"LYZ": 2, "ENSG2": 3}
    assert found.obs.to_dict("list") == {"sample": ["a", "b"], "n": [1, 5]}


def test_files_that_are_no_second_sample(adata, capsys):
    write_10x_folder(adata, "raw")
    for name in ("._matrix.mtx", "._barcodes.tsv", "._genes.tsv", "matrix.mtx.gz"):
        Path("raw", name).write_bytes(b"\0\5\26\7")
    close(read_input("raw").X, adata.X, 0)
    Path("raw", "log_matrix.mtx").touch()
    close(read_input("raw").X, adata.X, 0)
    assert "Read matrix.mtx with" in capsys.readouterr().out


def test_features_that_were_edited_by_hand(tmp_path):
    io.mmwrite(matrix := tmp_path / "matrix.mtx", sparse.coo_matrix([[1, 0], [2, 3], [0, 4]]))
    (tmp_path / "barcodes.tsv").write_text("a\nb\n")
    text = "1\tCD3D \tGene Expression \n2\tLYZ\tGENE EXPRESSION\n3\tCD4\tAntibody Capture\n"
    for delimiter in "\t,;":
        (tmp_path / "features.tsv").write_text(f"{text}\t\t\n".replace("\t", delimiter))
        assert read_input(matrix).to_df().sum().to_dict() == {"CD3D": 1, "LYZ": 5}
