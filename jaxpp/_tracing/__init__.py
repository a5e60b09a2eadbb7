"""Turn the functions that users write into checked programs.

JAX *traces* a function by calling it on placeholders and recording each operation. The record is
a *jaxpr*, which we call a program. A user's function is traced once, when the model is built, and
everything else in jaxpp reads or rewrites that program.

Start with `rates.py`, which holds a model's programs, and `solver_program.py`, which lists the
passes that a program goes through before it is simulated. `interpreter.py` explains jaxprs.
"""
