"""Open any supported matrix as counts."""

from .._messages import RefusalError, WrongTypeError
from .._model.block_matrix import BlockMatrix
from .._settings import count_threads
from .local import LocalMatrix
from .types import Matrix

_REAL_KINDS = "biuf"  # NumPy's codes for booleans, signed and unsigned integers, and floats


def is_dask(matrix: object) -> bool:
    """Tell whether this is a Dask array, without importing Dask."""
    return hasattr(matrix, "__dask_graph__")


def require_dask(reason: str) -> None:
    """Raise unless Dask is installed. `reason` names what needs it."""
    try:
        import dask.array  # noqa: F401
    except ImportError as error:
        msg = (
            f"{reason} needs Dask, which is not installed. Install scanpy_lag's `dask` extra: "
            'run `pip install ".[dask]"` in its checkout.'
        )
        raise ImportError(msg) from error


def open_matrix(matrix: Matrix, name: str, *, n_jobs: int | None = None) -> BlockMatrix:
    """Check the type and shape of a matrix, and plan its blocks, without reading its values.

    `name` is what an error message calls the matrix, such as "adata.X".
    """
    dtype_kind = getattr(getattr(matrix, "dtype", None), "kind", "O")
    if dtype_kind not in _REAL_KINDS:
        found = f"dtype {matrix.dtype}" if hasattr(matrix, "dtype") else type(matrix).__name__
        msg = f"{name} is not a matrix of real numbers (found {found}). Pass the raw counts."
        raise WrongTypeError(msg)
    if len(matrix.shape) != 2 or 0 in matrix.shape:
        msg = f"{name} has shape {matrix.shape}. Pass cells × genes, with at least one of each."
        raise RefusalError(msg)
    if is_dask(matrix):
        from .dask_matrix import DaskMatrix

        return DaskMatrix.open(matrix, n_jobs=count_threads(n_jobs))
    return LocalMatrix.open(matrix, n_jobs=count_threads(n_jobs))
