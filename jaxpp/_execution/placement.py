"""Send long, narrow work to the CPU even if there is an accelerator, and record where work ran.

An accelerator launches a few kernels for every step, one after another, however few paths there
are. A CPU takes a step of a few paths in less time than those launches. So work with at most
`MOST_NARROW_PATHS` paths in all, and at least `LEAST_LONG_STEPS` steps, goes to the CPU. A device
that the user has chosen with `jax.default_device` is always kept.
"""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

import jax

from . import machine

# Both limits are estimates from counts of launches, and have not been timed on an accelerator.
MOST_NARROW_PATHS = 256
"""With more paths than this, an accelerator may repay its launches."""
LEAST_LONG_STEPS = 10_000
"""With fewer steps than this, the time saved would not repay the compiling of a second program."""

# Threads get a copy of their caller's context, and so add to the same set.
_DEVICES_USED: ContextVar[set[str] | None] = ContextVar("devices_used", default=None)


def is_long_and_narrow(paths: int, steps: int) -> bool:
    """Whether work suits a CPU better than an accelerator. `paths` counts those of all points."""
    return paths <= MOST_NARROW_PATHS and steps >= LEAST_LONG_STEPS


def _cpu_to_move_to() -> jax.Device | None:
    """Return the CPU if work may leave an accelerator for it, and otherwise None."""
    is_users_choice = jax.config.jax_default_device is not None  # type: ignore[attr-defined]
    if is_users_choice or not machine.is_accelerator(machine.default_device()):
        return None
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # The setting JAX_PLATFORMS has left the CPU out.
        return None


def on_cpu_if(suits_cpu: bool) -> AbstractContextManager[object]:
    """Make the CPU the default device within the block, if the work suits it and may be moved."""
    cpu = _cpu_to_move_to() if suits_cpu else None
    return nullcontext() if cpu is None else jax.default_device(cpu)


@contextmanager
def recording_devices() -> Iterator[set[str]]:
    """Yield a set that gathers the `device_summary` of all that runs batches within the block."""
    summaries: set[str] = set()
    token = _DEVICES_USED.set(summaries)
    try:
        yield summaries
    finally:
        _DEVICES_USED.reset(token)


def record_devices(summaries: Iterable[str]) -> None:
    """Note that these devices have run a batch. Outside `recording_devices` this does nothing."""
    recorded = _DEVICES_USED.get()
    if recorded is not None:
        recorded.update(summaries)


def devices_used() -> str:
    """Name the devices that have been recorded, or this process's own if none has been."""
    return " and ".join(sorted(_DEVICES_USED.get() or [machine.device_summary()]))
