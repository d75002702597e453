"""Which counts and depths lie behind a matrix.

Users pass raw counts, but also values that were normalised, logged or scaled. Every function
calls `find.find_counts` once, and gets `Counts` that the model can take. `find.py` lists the cases
for the counts, and `depths.py` those for the depths. The other files test single cases.
"""
