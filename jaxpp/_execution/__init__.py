"""Run many paths at many parameter values, on all the cores, devices and workers at hand.

The solver steps one path. This subpackage checks a run's arguments, cuts the work into pieces,
compiles a program for them, and gathers the results. It uses these words throughout.

- A *run* is a model with a start, a time grid and a seed.
- A *point* is one set of parameter values, and a *grid* is a collection of points.
- A *job* is a function of a run and of some path numbers, which says what to compute from each
  path.
- A *batch* is the points × paths of one call of a compiled program. A *lane* is one path at one
  point.
- A *chunk* is a few batches, which one thread computes together and which reach the disk together.
- A *path-step* is one step of one path. It is the unit of work.
"""
