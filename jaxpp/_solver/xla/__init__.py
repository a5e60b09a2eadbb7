"""What the solver does for the sake of XLA, the compiler behind JAX, and for no other reason.

Nothing here changes a result beyond its rounding. Each workaround states its cause and what it
gains, as seen with JAX 0.10.2. The gains on a CPU are ratios of processor times. Those on a GPU are
counts in the compiled program, since they have not been timed.

- cpu.py has the workarounds within a step, on a CPU.
- loop_shapes.py lays out the loop, for a short compilation on a CPU or for few launches on a GPU.
- gpu.py has the workarounds within a step, on a GPU.

The others belong to the code that they change:

- `_execution/fused_loops.py` compiles each loop into a single function.
- `_execution/xla_options.py` chooses the compiler's options.
- `_random/threefry.py` writes out the rounds of the random number generator.
- `_terms/constant_rate_jumps.py` writes out the jumps of a step, on a GPU.
- `_terms/delays.py` keeps the past of all paths in one array.
- `_random/normals.py` draws normal numbers without `log1p`.
"""
