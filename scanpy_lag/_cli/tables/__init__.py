"""Read a table of counts. Start with `read.py`, which calls the others in this order.

1. `text.py` cuts the file into rows and columns.
2. `names.py` finds the header and the names of the rows.
3. `known_tools.py` and `gene_columns.py` say which way round the table is, and which columns
   describe the genes.
4. `cells.py` converts the other columns to counts.
"""
