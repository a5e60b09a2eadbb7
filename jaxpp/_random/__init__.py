"""Random numbers: the keys of a run's streams, the generator, Poisson counts, and bridges.

Stored results are run again from their seeds, so nothing here may change which numbers are drawn.
"""
