"""Build and run Dask graphs, one layer for each step.

A layer for each task, as `dask.delayed` makes, costs time quadratic in the number of chunks. Names
are random, so Dask never hashes a payload or takes two tasks for one.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self
from uuid import uuid4

import dask
import dask.array as da
import numpy as np
from dask.callbacks import Callback
from dask.highlevelgraph import HighLevelGraph

from .._model.kernels.parallel import one_blas_thread, progress_bar

Key = tuple[Hashable, ...]
#: A function, then the keys whose results it takes.
Task = tuple[Any, ...]


@dataclass(frozen=True)
class Plan:
    graph: HighLevelGraph

    @classmethod
    def empty(cls) -> Self:
        return cls(HighLevelGraph({}, {}))

    @classmethod
    def of(cls, array: da.Array) -> tuple[Self, list[Any]]:
        """Start from an array; also give the keys of its chunks, nested by axis."""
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
        """Put values in the graph once each, where Dask does not search them."""
        return self.add(step, [(partial(_identity, value),) for value in values])

    def array(self, keys: list[Key], extents: list[slice]) -> da.Array:
        """Pose the last layer as the chunks of a vector, for `blockwise` to work on."""
        chunks = (tuple(extent.stop - extent.start for extent in extents),)
        return da.Array(self.graph, keys[0][0], chunks, meta=np.empty(0, object))

    def compute(
        self, results: list[Key], leaves: list[Key], *, n_jobs: int, label: str
    ) -> Sequence[Any]:
        """Compute `results` on the user's scheduler, and count `leaves` on a progress bar."""
        get: Any = dask.base.get_scheduler() or dask.threaded.get
        client = getattr(get, "__self__", None)
        with progress_bar(label, len(leaves)) as bar:
            if client is None or not hasattr(client, "gather"):
                counted, workers = set(leaves), dask.config.get("num_workers", None) or n_jobs
                with Callback(posttask=lambda key, *_: bar.update(key in counted)), one_blas_thread:
                    return get(dict(self.graph.cull(set(results))), results, num_workers=workers)
            from distributed import as_completed

            # Holding futures of the leaves would pin their results; these markers hold nothing.
            plan, markers = self.add("done", [(_discard, leaf) for leaf in leaves])
            wanted = [*results, *markers]
            futures = client.get(plan.graph.cull(set(wanted)), wanted, sync=False)
            for _ in as_completed(futures[len(results) :]):
                bar.update()
            return client.gather(futures[: len(results)])


def _identity(value: object) -> object:
    return value


def _discard(_: object) -> None:
    return None
