"""Read a table of counts. Start with `read.py`, which calls the others in this order.

1. `text.py` cuts the file into rows and columns.
2. `names.py` finds the header and the names of the rows.
3. `layout.py` decides which way round the table is, and which columns are counts. It asks
   `known_tools.py`, `gene_columns.py` and the user's flags (`choice.py`).
4. `cells.py` converts the counts.
5. `odd_counts.py` finds those that do not behave like the rest.
"""
