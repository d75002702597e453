"""Folders of Cell Ranger and STARsolo."""

from pathlib import Path

import pytest
from scipy import io, sparse

from scanpy_lag._cli.tenx_folder import read_10x_folder
from tests.checks import close
from tests.cli.inputs import read_input, write_10x_folder


def test_a_10x_folder_with_two_samples_is_refused(adata, error):
    write_10x_folder(adata, "raw")
    for path in list(Path("raw").iterdir()):
        path.with_name(f"GSM2_{path.name}").write_bytes(path.read_bytes())
        path.rename(path.with_name(f"GSM1_{path.name}"))
    assert '2 samples ("GSM1_matrix.mtx", "GSM2_matrix.mtx")' in error("raw")


def test_files_that_are_no_second_sample(adata, capsys):
    write_10x_folder(adata, "raw")
    for name in ("._matrix.mtx", "._barcodes.tsv", "._genes.tsv", "matrix.mtx.gz"):
        Path("raw", name).write_bytes(b"\0\5\26\7")
    close(read_input("raw").X, adata.X, 0)
    Path("raw", "log_matrix.mtx").touch()
    close(read_input("raw").X, adata.X, 0)
    assert 'and not "log_matrix.mtx"' in capsys.readouterr().out


def test_features_that_were_edited_by_hand(tmp_path):
    io.mmwrite(matrix := tmp_path / "matrix.mtx", sparse.coo_matrix([[1, 0], [2, 3], [0, 4]]))
    (tmp_path / "barcodes.tsv").write_text("a\nb\n")
    text = "1\tCD3D \tGene Expression \n2\tLYZ\tGENE EXPRESSION\n3\tCD4\tAntibody Capture\n"
    (tmp_path / "features.tsv").write_text(text)
    assert read_10x_folder(matrix).to_df().sum().to_dict() == {"CD3D": 1, "LYZ": 5}
    (tmp_path / "features.tsv").write_text(text.replace("\t", ","))
    with pytest.raises(ValueError, match="must be by tabs"):
        read_10x_folder(matrix)
