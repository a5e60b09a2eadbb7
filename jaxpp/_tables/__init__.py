"""`pp.table`, which turns a result into a table for a notebook or a paper.

results.py is the way in, and says what each kind of result shows. datasets.py does so for any
xarray Dataset, with the help of facts.py and pivots.py, and simulations.py first averages a
simulation over its paths. All of them fill a `Table` (layout.py) with cells (cells.py).
"""
