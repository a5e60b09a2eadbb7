"""Compile a traced function once for each device, and say so if that takes long."""

import gc
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, lru_cache
from typing import Any

import jax

from . import disk_cache

_ONE_AT_A_TIME = threading.Lock()
# XLA uses half of a CPU's 512-bit vectors unless asked. With them JAX 0.10.2 can get arctan wrong,
# so all these options are kept to operations that the tests cover.
_WIDE = {"xla_cpu_prefer_vector_width": 512}
_THOROUGH = {"xla_cpu_copy_insertion_use_region_analysis": True}
_QUICK = _THOROUGH | {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
}
QUICK_WORK = 5 * 10**6
"""Path-steps, each with noise of its own, that take about a second in a quick program.

Such a program compiles in half the time and runs at half the speed.
"""


@cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda x: x).lower(0.0).compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def is_interactive() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def _announced() -> Iterator[None]:
    def announce() -> None:
        print("jaxpp is compiling a program for this model...", file=sys.stderr, flush=True)

    timer = threading.Timer(3 if is_interactive() else 15, announce)
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


@contextmanager
def _uncollected() -> Iterator[None]:
    """Tracing makes many objects and keeps most, so that collecting them meanwhile is in vain."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@lru_cache(512)
def _slot(jaxpr: Any, structure: Any, device: Any, options: Any, settings: Any) -> list[Any]:
    """Where a compiled program is kept."""
    return []


def compiled(function: Any, arguments: Any, device: Any, elementary: bool, quick: bool) -> Any:
    """Of a jitted function. It is called without the static arguments."""
    with _ONE_AT_A_TIME, _announced(), _uncollected():
        wanted = _WIDE | (_QUICK if quick else _THOROUGH)
        usable = elementary and device.platform == "cpu"
        options = tuple(x for x in wanted.items() if usable and _is_known(*x))
        traced = function.trace(*arguments)
        checks = jax.config.jax_debug_nans, jax.config.jax_debug_infs  # type: ignore[attr-defined]
        slot = _slot(traced.jaxpr, traced.in_tree, device, options, checks)
        if not slot:
            lowered = traced.lower()
            with disk_cache.remembered(lambda: f"{options}{lowered.as_text()}"):
                slot.append(lowered.compile(dict(options)))
        return slot[0]
