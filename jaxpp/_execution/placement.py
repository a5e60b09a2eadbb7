"""Send long, narrow work to the CPU even if there is an accelerator, and record where work ran.

An accelerator launches a few kernels for every step, one after another, however few paths there
are. A CPU takes a step of a few paths in less time than those launches. So work with at most
`MOST_NARROW_PATHS` paths in all, and at least `LEAST_LONG_STEPS` steps, goes to the CPU. A device
that the user has chosen with `jax.default_device` is always kept.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import wraps
from typing import NamedTuple, ParamSpec, TypeVar

import jax

from . import machine

# An H100 and 16 cores break even at about 1,000 paths, so the limit on paths errs towards the
# accelerator. The limit on steps is an estimate, and has not been timed.
MOST_NARROW_PATHS = 256
"""With more paths than this, an accelerator may repay its launches."""
LEAST_LONG_STEPS = 10_000
"""With fewer steps than this, the time saved would not repay the compiling of a second program."""

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class Devices(NamedTuple):
    """The devices of one process."""

    summary: str
    """Their name and number, as `device_summary` gives them."""
    are_accelerators: bool


# Threads get a copy of their caller's context, and so add to the same set.
_DEVICES_USED: ContextVar[set[Devices] | None] = ContextVar("devices_used", default=None)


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


def present_devices() -> Devices:
    """Describe the devices on which this process would run a batch now."""
    return Devices(machine.device_summary(), machine.is_accelerator(machine.default_device()))


@contextmanager
def recording_devices() -> Iterator[set[Devices]]:
    """Yield a set that gathers the devices which run batches within the block.

    An enclosing block learns of them too.
    """
    recorded: set[Devices] = set()
    token = _DEVICES_USED.set(recorded)
    try:
        yield recorded
    finally:
        _DEVICES_USED.reset(token)
        record_devices(recorded)


def records_devices(study: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Decorate a public call, so that its result names the devices which have computed it.

    A Dataset gets the attribute `device`. Any other result has a field of that name, whose default
    is `devices_used`.
    """

    @wraps(study)
    def recorded_study(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        with recording_devices():
            result = study(*arguments, **options)
            if hasattr(result, "attrs"):
                result.attrs.setdefault("device", devices_used())
        return result

    return recorded_study


def record_devices(devices: Iterable[Devices]) -> None:
    """Note that these devices have run a batch. Outside `recording_devices` this does nothing."""
    recorded = _DEVICES_USED.get()
    if recorded is not None:
        recorded.update(devices)


def devices_used() -> str:
    """Name the devices that have been recorded, or this process's own if none has been."""
    recorded = _DEVICES_USED.get() or {present_devices()}
    return " and ".join(sorted(devices.summary for devices in recorded.copy()))


def involves_an_accelerator() -> bool:
    """Whether this process has an accelerator, or an executor's worker has used one for it."""
    recorded = _DEVICES_USED.get() or set()
    return any(devices.are_accelerators for devices in recorded | {present_devices()})
