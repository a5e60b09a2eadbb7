"""`pp.table`, which turns a result into a table for a notebook or a paper.

results.py is the way in, and says what each kind of result shows. datasets.py does so for any
xarray Dataset. Both fill a `Table` (layout.py) with cells (cells.py).
"""
