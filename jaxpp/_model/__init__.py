"""A model: its species, its rate functions, its forcings and its named parameters.

A `Model` (model.py) has two parts. Its `ModelStructure` (structure.py) is all that a compiled
program depends on, and its values are a flat dict of numbers that JAX can trace. options.py turns
the user's arguments into both, and rules.py checks the numbers.
"""
