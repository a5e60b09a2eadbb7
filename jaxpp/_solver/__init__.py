"""The numerical solver, for any model: its schemes, its loop, its state and what it records.

A good order in which to read it:

1. schemes.py has the formulas of the drift and of the noise, and step.py makes a step of them.
2. arithmetic.py and intervals.py keep densities far beyond the range of a float.
3. loop.py takes a block of steps, and solver.py offers `init`, `advance` and `observe`.
4. recorders.py says how a quantity is recorded along a path, and lists the files that do so.

The folder xla/ holds what is done for the compiler's sake alone. None of it changes a result beyond
its rounding, so it can be skipped.
"""
