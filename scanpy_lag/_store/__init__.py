"""Read and write what we store: fields of an AnnData, PCA spaces and saved priors.

A call begins with `stored.read_stored`, and ends with `commit.commit`, which writes all fields of a
result or none. `fit_fields.py` says how to add a field to a fit. docs/formats.md has the formats.
Whatever is stored in another form than today's is brought up to date by `migrations/`.
"""
