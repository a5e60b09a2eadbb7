"""Time a call twice: as a user first meets it, with compiling, and once more."""

import os
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    """Processor seconds of the first call and of a repeat, and what the call returned."""

    first: float
    repeat: float
    result: Any


def timed(call: Callable[[], Any]) -> Timing:
    """Time a call. The first call finds no compiled program of JAX's, in memory or on disk."""
    os.environ["JAXPP_CACHE"] = "off"
    jax.clear_caches()
    began = time.process_time()
    call()
    first_ended = time.process_time()
    result = call()
    return Timing(first_ended - began, time.process_time() - first_ended, result)


def timed_repeat(call: Callable[[], Any]) -> tuple[float, Any]:
    """Return the processor seconds of a call once it is compiled, and its result."""
    call()
    began = time.process_time()
    result = call()
    return time.process_time() - began, result
