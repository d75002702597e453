"""Which counts and depths lie behind a matrix.

Users pass raw counts, but also values that were normalised, logged or scaled. `find.find_counts`
turns any of these into `Counts` that the model can take. `cases.py` lists the cases for the counts,
and `depths.py` those for the depths. The other files test single cases.
"""
