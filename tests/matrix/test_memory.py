"""A dense result that would not fit in the memory of a job is refused."""

import pytest

import scanpy_lag as sl
from scanpy_lag._matrix import memory
from tests.checks import close, refused


@pytest.mark.parametrize(
    ("line", "folder", "files", "prefix"),
    [
        ("0::/job/step", "job", ("memory.max", "memory.current"), ""),
        ("4:memory:/job", "memory", ("memory.limit_in_bytes", "memory.usage_in_bytes"), "total_"),
    ],
)
def test_container_limits(adata, tmp_path, monkeypatch, line, folder, files, prefix):
    def use(active):
        stat = f"{prefix}shmem 300000\n{prefix}active_file {active}\n{prefix}inactive_file 100000"
        for name, text in zip((*files, "memory.stat"), ("1000000", "900000", stat), strict=True):
            (tmp_path / folder / name).write_text(text)

    (tmp_path / folder).mkdir()
    (tmp_path / "own").write_text(line)
    expected = sl.pp.latent_log(adata.X)
    monkeypatch.setattr(memory, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    use(active=400_000)
    close(sl.pp.latent_log(adata.X), expected)
    use(active=0)
    with refused(adata, "0.5 MB.*0.2 MB.*lazy=True.*check_memory", MemoryError):
        sl.pp.latent_log(adata)
    monkeypatch.setattr(sl.settings, "check_memory", False)
    close(sl.pp.latent_log(adata.X), expected)
