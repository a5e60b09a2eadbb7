"""What the solver does for the sake of XLA, the compiler behind JAX, and for no other reason.

Nothing here changes a result beyond its rounding. A workaround is kept only if it gains 1.25 times
on the work that it serves best. Each has one home, which states its cause and that work, as seen
with JAX 0.10.2. A home outside this folder is the code that the workaround changes.

On a CPU, the gains are ratios of processor times:

    workaround                            home                          gain
    each loop as a single function        `_execution/fused_loops.py`   3.8
    no operation shared among cores       `_execution/xla_options.py`   3.7
    vectors of 512 bits                   `_execution/xla_options.py`   1.5
    fewer optimisations                   `_execution/xla_options.py`   1.6 in compiling
    the generator's rounds written out    `_random/threefry.py`         1.5
    normal numbers without `log1p`        `_random/normals.py`          1.3
    sizes of jumps without `log1p`        `_terms/size_laws.py`         1.5
    a delay's past read by whole rows     `_terms/delays.py`            2.0
    events put in order without a sort    `_solver/time_grid.py`        4.5
    rates and marks computed once         `_terms/numerics.py`          2.0
    passages dated by a bitwise or        `_solver/passages.py`         1.35
    barriers against recomputation        cpu.py                        2.1
    the drift's two stages as a loop      cpu.py                        1.4
    sums with the paths on the last axis  cpu.py                        5
    a short stack filled up               cpu.py                        2.6
    a block that leads in                 loop_shapes.py                1.35 in compiling
    particles sorted as packed integers   `_risk/resampling.py`         1.8
    barriers in a particle's step         `_risk/crossings.py`          1.5

On a GPU, the gains are counts in the compiled program, and have not been timed one by one:

- loop_shapes.py lays out the loop for few launches.
- gpu.py has the workarounds within a step.
- `_terms/constant_rate_jumps.py` writes out the jumps of a step.
- `_terms/next_reaction.py` takes several jumps in each pass of its loop.
"""
