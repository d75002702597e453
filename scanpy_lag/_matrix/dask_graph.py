"""Build and run Dask's task graphs, with one layer of the graph for each step.

We do not use `dask.delayed`. It makes a layer for each task, which takes time quadratic in the
number of chunks. Our tasks have random names, so Dask never hashes their data, and never mistakes
two tasks for one.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Self
from uuid import uuid4

import dask
import dask.array as da
import numpy as np
from dask.callbacks import Callback
from dask.highlevelgraph import HighLevelGraph

from .._model.kernels.parallel import one_blas_thread, progress_bar

if TYPE_CHECKING:
    from distributed import Client

#: The name of a task's result in the graph.
Key = tuple[Hashable, ...]
#: A function, then the keys whose results it takes.
Task = tuple[Any, ...]


@dataclass(frozen=True)
class Plan:
    """A task graph under construction. Each step gives a new plan, and the keys that it added."""

    graph: HighLevelGraph

    @classmethod
    def empty(cls) -> Self:
        return cls(HighLevelGraph({}, {}))

    @classmethod
    def of(cls, array: da.Array) -> tuple[Self, list[Any]]:
        """Start from the graph of an array, and give the keys of its chunks, nested by axis."""
        (array,) = dask.optimize(array)
        return cls(array.dask), array.__dask_keys__()

    def add(self, step: str, tasks: Sequence[Task]) -> tuple[Self, list[Key]]:
        """Add a layer of tasks, and give their keys."""
        name = f"lag-{step}-{uuid4().hex}"
        layer: dict[Any, Any] = {(name, k): task for k, task in enumerate(tasks)}
        layers, needs = self.graph.layers, self.graph.dependencies
        graph = HighLevelGraph({**layers, name: layer}, {**needs, name: set(layers)})
        return type(self)(graph), list(layer)

    def add_values(self, step: str, values: Sequence[object]) -> tuple[Self, list[Key]]:
        """Put each value in the graph once, wrapped so that Dask does not search it for keys."""
        return self.add(step, [(partial(_identity, value),) for value in values])

    def array(self, keys: list[Key], extents: list[slice]) -> da.Array:
        """Present the results at `keys` as the chunks of a Dask vector, for `da.blockwise`.

        The keys must be those of one layer. `extents` gives the cells or genes that each is of.
        """
        chunks = (tuple(extent.stop - extent.start for extent in extents),)
        return da.Array(self.graph, keys[0][0], chunks, meta=np.empty(0, object))

    def compute(
        self, results: list[Key], leaves: list[Key], *, n_jobs: int, label: str
    ) -> Sequence[Any]:
        """Compute `results` on the user's scheduler.

        `leaves` are the tasks that read one block each, which the progress bar counts.
        """
        get: Any = dask.base.get_scheduler() or dask.threaded.get
        client = getattr(get, "__self__", None)
        with progress_bar(label, len(leaves)) as bar:
            if hasattr(client, "gather"):
                return self._compute_on_cluster(client, results, leaves, bar.update)
            counted = set(leaves)
            n_workers = dask.config.get("num_workers", None) or n_jobs
            with Callback(posttask=lambda key, *_: bar.update(key in counted)), one_blas_thread:
                return get(dict(self.graph.cull(set(results))), results, num_workers=n_workers)

    def _compute_on_cluster(
        self, client: "Client", results: list[Key], leaves: list[Key], on_leaf: Callable[[], object]
    ) -> Sequence[Any]:
        from distributed import as_completed

        # A future of a leaf would keep its result in the worker's memory. So we wait instead for a
        # marker, which runs after the leaf and holds nothing.
        plan, markers = self.add("done", [(_discard, leaf) for leaf in leaves])
        wanted = [*results, *markers]
        futures = client.get(plan.graph.cull(set(wanted)), wanted, sync=False)
        for _ in as_completed(futures[len(results) :]):
            on_leaf()
        return client.gather(futures[: len(results)])


def _identity(value: object) -> object:
    return value


def _discard(_: object) -> None:
    return None
