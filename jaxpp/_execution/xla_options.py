"""The options that jaxpp gives to XLA, JAX's compiler, for a program on a CPU.

Each option works around something in XLA as it comes with JAX 0.10.2, and its comment says what.
The options apply to jaxpp's own programs only. An option that another version of XLA does not know
is left out, which can cost speed but changes no result.

Three kinds of program come of this.

- A *quick* program skips most of LLVM's optimisations, and so is compiled much sooner. Each of
  its loops is compiled into one function, with which most models run as fast as in any other way.
- A program *with barriers* serves large work on models whose steps compute with exponents, as
  under a delay. XLA would compute each exponent anew wherever it is read. The solver prevents that
  with `jax.lax.optimization_barrier`, which cannot stand in a loop that is one function.
- A *cautious* program has XLA's usual options. It serves rates with unusual operations.
"""

import dataclasses
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import jax

from .._solver.arithmetic import can_fix_exponents
from .._tracing.function import TracedFunction
from .._tracing.rates import Rates
from . import machine
from .run import Run

Options = tuple[tuple[str, Any], ...]
"""Options of XLA by name, in a form that can be hashed."""

QUICK_WORK = 25 * 10**6
"""The number of path-steps up to which a quick program is the better choice for any model.

If the model `needs_barriers`, a quick program runs at half the speed. But on this much work that
costs less time than a second compilation would.
"""

# XLA splits a program into this many parts by default, and compiles them side by side.
_DEFAULT_CODEGEN_PARTS = 32

# XLA computes all of these through the arc tangent, which it can get wrong with 512-bit vectors.
_OPERATIONS_BY_ARCTAN = frozenset({"atan", "atan2", "asin", "acos"})


class ProgramKind(NamedTuple):
    """Which options a program on a CPU gets. The default is a cautious program.

    Attributes:
        tuned: Whether the options for speed are safe. See `can_be_tuned`.
        quick: Whether to compile sooner, at some cost in the program's speed.
        has_barriers: Whether its loops may hold optimisation barriers.
    """

    tuned: bool = False
    quick: bool = False
    has_barriers: bool = False


def needs_barriers(run: Run) -> bool:
    """Whether the run's steps compute with exponents, so that a quick program is slower."""
    rates = run.structure.rates
    has_delay = bool(rates.past)
    terms_move_exponents = any(term.traits.needs_free_exponents for term in run.structure.terms)
    return has_delay or terms_move_exponents or not can_fix_exponents(rates, frozenset())


def _user_functions_in(holder: object) -> Iterator[TracedFunction]:
    """Yield each of the user's functions that a job or a model holds, at any depth."""
    if isinstance(holder, TracedFunction):
        yield holder
    elif isinstance(holder, Rates):
        yield from _user_functions_in(holder.functions)
    elif dataclasses.is_dataclass(holder):
        for field in dataclasses.fields(holder):
            if field.compare:  # The other fields have no effect on the program.
                yield from _user_functions_in(getattr(holder, field.name))
    elif isinstance(holder, list | tuple | frozenset):
        for part in holder:
            yield from _user_functions_in(part)


def can_be_tuned(job: object, run: Run) -> bool:
    """Whether the options for speed are safe for a program that computes `job` on `run`.

    With those options XLA can return wrong values of the arc tangent. We therefore keep them to
    rates that are made of the elementary operations which our tests cover. No other function of the
    user's, such as a history or an observable, may hold an arc tangent either.
    """
    functions = _user_functions_in([job, run.structure, run.plan])
    has_arctan = any(function.operations & _OPERATIONS_BY_ARCTAN for function in functions)
    return not has_arctan and all(rates.is_elementary for rates in run.structure.functions)


def _wanted_options(kind: ProgramKind) -> dict[str, Any]:
    # XLA would hand sums to the library YNNPACK, and then fail to compile a fused loop, which
    # cannot call it. So this option belongs to `fused_loops.py`, and other programs lose nothing.
    options: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": ""}
    if not kind.tuned:
        return options

    # XLA keeps to 256 bits unless it is asked, even where the processor has wider vectors. With
    # AVX-512, asking makes a sweep or a simulation 1.5 times as fast.
    options["xla_cpu_prefer_vector_width"] = 512

    # This pass shares one operation out among the cores, but each core has a batch of its own.
    # Without it a sweep takes 1.75 times less processor time under a delay, and 3.7 times less with
    # demographic noise.
    disabled_passes = ["cpu-parallel-task-assigner"]
    if kind.has_barriers:
        # The first pass drops the barriers before operations are fused, which is too early. The
        # second compiles a small loop into one function, and aborts the whole process if a barrier
        # is still there. So the first must never be disabled without the second.
        disabled_passes += ["cse_barrier_expander", "small-while-loop-hoisting"]
    options["xla_disable_hlo_passes"] = ",".join(disabled_passes)

    if kind.quick:
        # With these four options a program is compiled 1.6 times sooner. XLA's older generator of
        # code is the quicker one, and so are fewer passes of LLVM.
        options["xla_cpu_use_fusion_emitters"] = False
        options["xla_backend_optimization_level"] = 1
        options["xla_llvm_disable_expensive_passes"] = True
        # Splitting the program has a cost, which more parts than cores do not repay.
        parts = min(machine.cores(), _DEFAULT_CODEGEN_PARTS)
        options["xla_cpu_parallel_codegen_split_count"] = parts
    return options


@cache
def _supported(options: Options) -> Options:
    """Return those of the options that this version of XLA takes, by trying them."""
    try:
        jax.jit(lambda x: x).lower(0.0).compile(dict(options))
    except jax.errors.JaxRuntimeError:
        if len(options) == 1:
            return ()
        return tuple(option for option in options if _supported((option,)))
    return options


def compiler_options(device: jax.Device, kind: ProgramKind) -> Options:
    """Return the options for a program of this kind. An accelerator takes none."""
    if device.platform != "cpu":
        return ()
    return _supported(tuple(_wanted_options(kind).items()))
