"""Random numbers: the keys of streams, the generator, normals, Poisson counts, and bridges.

Stored results are run again from their seeds, so nothing here may change which numbers are drawn.
"""
