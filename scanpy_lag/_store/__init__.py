"""Read and write what we store: fields of an AnnData, PCA spaces and saved priors.

docs/formats.md describes the formats. `fit_fields.py` and `fit_record.py` hold a fit, and say how
to add a field to it. `commit.py` writes all fields of a result or none.

This folder may import `_input`, `_matrix`, `_messages` and `_model`.
"""
