"""Compute counts back from a matrix's own values.

`from_values.py` does so for normalised or logged counts, and `invert.py` for latent logs, whose
formulas are in `_store/written_values.py`.
"""
