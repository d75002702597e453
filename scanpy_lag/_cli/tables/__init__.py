"""Read a table of counts. Start with `read.py`, which calls the others in this order.

1. `text.py` cuts the file into cells, and `table.py` finds the names of its rows and columns.
2. `orientation.py` decides which way round the table is. From here on, its rows are genes.
3. `known_tools.py`, `headings.py` and the user's flags (`choice.py`) set the annotations aside.
4. `odd_counts.py` finds what remains and does not behave like counts, which is refused.
"""
