"""Compute counts back from a matrix's own values.

`from_values.py` does so for normalised or logged counts, and `invert.py` for the values that this
package wrote, whose formulas are in `written_values.py`.
"""
