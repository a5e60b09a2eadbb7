"""Compile a jitted function for a device, with jaxpp's options, and keep the program.

`jax.jit` would compile on the first call by itself. We compile ahead of the call in order to pass
options to XLA, to use a cache on disk, and to tell the user what they are waiting for.
"""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import Any

import jax
from jax.stages import Compiled, Traced, Wrapped

from .persistent_cache import persistent_cache
from .progress import announcing_compilation
from .xla_options import Options, ProgramKind, compiler_options

_MOST_PROGRAMS_IN_MEMORY = 512

# Threads that need the same program would otherwise each compile it. The cache on disk also changes
# settings of JAX that hold for the whole process.
_ONE_AT_A_TIME = threading.Lock()

_BACKGROUND_TASKS: set[Callable[[], object]] = set()


def while_compiling(task: Callable[[], object]) -> None:
    """Run `task` once, during the next compilation, when Python would otherwise be idle.

    The task's result is dropped, and so is any error that it raises.
    """
    _BACKGROUND_TASKS.add(task)


def _compile(traced: Traced, options: Options) -> Compiled:
    """Compile a traced function, or have JAX load its program from disk."""
    lowered = traced.lower()
    with ThreadPoolExecutor(1) as pool, persistent_cache():
        while _BACKGROUND_TASKS:
            pool.submit(_BACKGROUND_TASKS.pop())
        return lowered.compile(dict(options))


@lru_cache(_MOST_PROGRAMS_IN_MEMORY)
def _slot(*key: object) -> list[Compiled]:
    """Return the list that holds the program for this key. It is empty until that is compiled."""
    return []


def compiled(
    function: Wrapped,
    static: tuple[Any, ...],
    arguments: tuple[Any, ...],
    device: jax.Device,
    kind: ProgramKind,
) -> Compiled:
    """Find or make the program of a jitted function.

    Args:
        function: A function under `jax.jit`.
        static: Its static arguments, which come first.
        arguments: Examples of its other arguments, on the device.
        device: The device that is to run the program.
        kind: Which options the compiler gets.

    Returns:
        The program, which is called without the static arguments.
    """
    with _ONE_AT_A_TIME, announcing_compilation():
        options = compiler_options(device, kind)

        # JAX hands back the very same jaxpr object whenever it reuses a trace, and jaxprs are
        # compared by identity. So a program is reused only where JAX itself would reuse it.
        traced = function.trace(*static, *arguments)
        debugging = (jax.config.values["jax_debug_nans"], jax.config.values["jax_debug_infs"])
        slot = _slot(traced.jaxpr, traced.in_tree, device, options, debugging)
        if not slot:
            slot.append(_compile(traced, options))
        return slot[0]
