"""Compile a traced function once for each device, and say so if that takes long."""

import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, lru_cache
from typing import Any

import jax
from jax.stages import Compiled, Traced, Wrapped

from . import machine
from .persistent_cache import persistent_cache

Options = tuple[tuple[str, Any], ...]
"""Options of XLA by name, in a form that can be hashed."""

QUICK_WORK = 25 * 10**6
"""Path-steps, each with noise of its own, up to which a quick program serves any model.

Such a program compiles in half the time. Where steps work on exponents it runs at half the speed,
but this much work loses less by that than a second compilation would take.
"""

_MOST_PROGRAMS_IN_MEMORY = 512
_XLA_CODEGEN_PARTS = 32  # XLA's default number of parts, which it compiles side by side
_ONE_AT_A_TIME = threading.Lock()
_BACKGROUND_TASKS: set[Callable[[], object]] = set()


def _cpu_options(elementary: bool, quick: bool, barriers: bool) -> Options:
    """The options for XLA on a CPU. `compiled` explains the arguments."""
    # A library's call costs more than it saves on our short sums, and a whole loop cannot hold one.
    options: dict[str, str | int] = {"xla_cpu_experimental_ynn_fusion_type": ""}

    # With 512-bit vectors JAX 0.10.2 can get arctan wrong, so the other options are kept to the
    # operations that the tests cover.
    if not elementary:
        return tuple(options.items())
    options["xla_cpu_prefer_vector_width"] = 512

    disabled_passes = [
        "cpu-parallel-task-assigner",  # Each core already has a batch of paths to itself.
        "cse_barrier_expander",  # A barrier must last until operations are fused.
    ]
    if barriers:
        # XLA makes one kernel of a small loop, and aborts the process if it finds a barrier there.
        disabled_passes.append("small-while-loop-hoisting")
    options["xla_disable_hlo_passes"] = ",".join(disabled_passes)

    if quick:
        options["xla_cpu_use_fusion_emitters"] = False
        options["xla_backend_optimization_level"] = 1
        options["xla_llvm_disable_expensive_passes"] = True
        # Splitting the program has a cost, which more parts than cores do not repay.
        options["xla_cpu_parallel_codegen_split_count"] = min(machine.cores(), _XLA_CODEGEN_PARTS)
    else:
        options["xla_cpu_copy_insertion_use_region_analysis"] = True
    return tuple(options.items())


@cache
def _supported(options: Options) -> Options:
    """Return those of the options that this version of XLA takes."""
    try:
        jax.jit(lambda x: x).lower(0.0).compile(dict(options))
    except jax.errors.JaxRuntimeError:
        if len(options) == 1:
            return ()
        return tuple(option for option in options if _supported((option,)))
    return options


def is_interactive() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def _announced() -> Iterator[None]:
    """Tell the user what they are waiting for, if the block takes long."""

    def announce() -> None:
        print("jaxpp is compiling a program for this model...", file=sys.stderr, flush=True)

    seconds_of_patience = 3 if is_interactive() else 15
    timer = threading.Timer(seconds_of_patience, announce)
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


def while_compiling(task: Callable[[], object]) -> None:
    """Run it when XLA next compiles, which leaves Python idle. Its result or error is dropped."""
    _BACKGROUND_TASKS.add(task)


def _compile(traced: Traced, options: Options) -> Compiled:
    """Compile a trace, or have JAX load the program from disk."""
    lowered = traced.lower()
    with ThreadPoolExecutor(1) as pool, persistent_cache():
        while _BACKGROUND_TASKS:
            pool.submit(_BACKGROUND_TASKS.pop())
        return lowered.compile(dict(options))


@lru_cache(_MOST_PROGRAMS_IN_MEMORY)
def _slot(*key: object) -> list[Compiled]:
    """The list that holds the program for this key. It is empty until that has been compiled."""
    return []


def compiled(
    function: Wrapped,
    static: tuple[Any, ...],
    arguments: tuple[Any, ...],
    device: jax.Device,
    elementary: bool,
    quick: bool,
    barriers: bool = False,
) -> Compiled:
    """Find or make the program of a jitted function. It is called without the static arguments.

    Args:
        function: A function under `jax.jit`.
        static: Its static arguments, which come first.
        arguments: Examples of its other arguments, on the device.
        device: The device that is to run the program.
        elementary: Whether the rates hold only operations for which XLA's faster options are safe.
        quick: Whether to compile sooner, at some cost in the program's speed.
        barriers: Whether any of its loops may hold an optimisation barrier.
    """
    with _ONE_AT_A_TIME, _announced():
        options: Options = ()
        if device.platform == "cpu":
            options = _supported(_cpu_options(elementary, quick, barriers))

        # JAX hands back the very same jaxpr object whenever it reuses a trace, and jaxprs are
        # compared by identity. So a program is reused only where JAX itself would reuse it.
        traced = function.trace(*static, *arguments)
        debugging = (jax.config.values["jax_debug_nans"], jax.config.values["jax_debug_infs"])
        slot = _slot(traced.jaxpr, traced.in_tree, device, options, debugging)
        if not slot:
            slot.append(_compile(traced, options))
        return slot[0]
