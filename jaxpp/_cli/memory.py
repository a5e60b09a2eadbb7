"""Tell the user that memory is short, before the work if that can be known."""

import math

from .._running.address_space import address_space_left

# Compiling, the threads of the runtime, and the libraries for files and pictures reserve about this
# many bytes once JAX is imported. With fewer, XLA may abort the process without a word to Python.
_BYTES_FOR_THE_RUNTIME = 1.0e9

# Only Python itself and NumPy raise MemoryError. These are the words of XLA, of the system's loader
# and of its threads.
_SIGNS_OF_NO_MEMORY = (
    "RESOURCE_EXHAUSTED",
    "bad_alloc",
    "failed to map segment",
    "can't start new thread",
)


def require_address_space(work: str, array_bytes: float = 0) -> None:
    """Raise MemoryError unless the limit of `ulimit -v` leaves room for the work and its arrays."""
    needed = array_bytes or _BYTES_FOR_THE_RUNTIME
    available = address_space_left()
    if needed > available:
        raise MemoryError(
            f"{work} takes about {needed / 1e9:.2g} GB more, but this process's limit leaves "
            f"{available / 1e9:.2g} GB."
        )


def explain_lack_of_memory(error: Exception) -> str | None:
    """Return a message for an error that comes from a lack of memory; None for any other."""
    details = str(error).strip().partition("\n")[0]
    if not isinstance(error, MemoryError) and not any(x in details for x in _SIGNS_OF_NO_MEMORY):
        return None
    advice = "Lower paths or the size of the grid, or save fewer points."
    if math.isfinite(address_space_left()):
        advice = "Raise the limit (ulimit -v), or make the experiment smaller."
    return (
        f"Out of memory. {details.rstrip('.')}. {advice}" if details else f"Out of memory. {advice}"
    )
