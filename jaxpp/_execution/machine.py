"""What the machine offers: cores, devices and memory."""

from collections.abc import Sequence
from functools import cache

import jax
import joblib
import psutil

from . import control_groups
from .address_space import address_space_left

# An accelerator that does not report its memory is taken to have at most this many bytes.
_ASSUMED_ACCELERATOR_MEMORY = 2**32

# A lane is one path at one set of parameters. On a CPU, the lanes that advance together should fit
# into a core's cache. An accelerator is busy only if it has very many.
_CPU_LANES = 8192
_ACCELERATOR_LANES = 2**20

# While one thread waits for an accelerator, a second can do the host's part of the work.
_THREADS_PER_ACCELERATOR = 2


@cache
def cores() -> int:
    """Count the cores that this process may use, within its affinity and a container's quota."""
    return joblib.cpu_count()


def is_accelerator(device: jax.Device) -> bool:
    """Whether the device is a GPU or a TPU."""
    return device.platform != "cpu"


def devices() -> list[jax.Device]:
    """Return all local devices, unless the user has chosen one with `jax.default_device`."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):  # A string names a platform, such as "cpu".
        return jax.local_devices(backend=chosen)
    return [chosen]


def default_device() -> jax.Device:
    """Return the device for work that is not shared out among several."""
    return devices()[0]


def free_host_memory() -> int:
    """Return the bytes of the host's memory that this process may still take."""
    available = psutil.virtual_memory().available
    return int(min(available, control_groups.memory_left(), address_space_left()))


def free_memory(device: jax.Device) -> int:
    """Return the bytes that a program on this device may still take."""
    statistics = device.memory_stats() if device.platform != "cpu" else None
    if statistics and "bytes_limit" in statistics:
        return int(statistics["bytes_limit"] - statistics.get("bytes_in_use", 0))
    if is_accelerator(device):
        return min(free_host_memory(), _ASSUMED_ACCELERATOR_MEMORY)
    return free_host_memory()


def preferred_lanes(device: jax.Device) -> int:
    """Return how many paths, over all points, the device should advance together."""
    return _CPU_LANES if device.platform == "cpu" else _ACCELERATOR_LANES


def threads_for(devices_in_use: Sequence[jax.Device]) -> int:
    """Return the number of threads that keeps these devices busy."""
    if devices_in_use[0].platform == "cpu":
        return max(cores(), len(devices_in_use))
    return _THREADS_PER_ACCELERATOR * len(devices_in_use)


def device_summary() -> str:
    """Name the devices that a sweep would use.

    Returns:
        A short text, such as "cpu (2 cores)" or "4 x NVIDIA H100". A stored result names the
        devices that computed it in the same way, in its attribute `device`.

    >>> import jaxpp as pp
    >>> isinstance(pp.device_summary(), str)
    True
    """
    first, *others = devices()
    summary = first.device_kind
    if others:
        summary = f"{1 + len(others)} x {summary}"
    if first.platform == "cpu":
        summary += f" ({cores()} cores)"
    return summary
