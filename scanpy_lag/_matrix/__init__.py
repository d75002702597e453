"""Read any container as blocks of rows, and write dense results, at once or lazily.

    types.py         the containers that users pass
    open.py          checks a container, and picks one of the next two for it
    local.py         matrices in memory or in a backed file
    dask_matrix.py   Dask arrays
    dask_graph.py    builds and runs Dask's task graphs
    dense.py         the dense result of a `DenseRecipe`
    lazy.py          the same result as a Dask array
    elementwise.py   a function of each stored value, in the format of the input
    memory.py        whether a result fits in memory

To support a new container, add it to `types.py`. If slicing its rows gives a NumPy or SciPy matrix,
`LocalMatrix` can read it. Otherwise implement `BlockMatrix` for it, and choose that class in
`open_matrix`. Dask is optional, so only the modules that need it import it, and they are imported
on first use.
"""
