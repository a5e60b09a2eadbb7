"""Tell the user that memory is short, before the work if that can be known."""

import math

import psutil

from .._execution.address_space import address_space_left

# A process that has compiled and run a small model maps this many bytes, most of them reserved for
# XLA's threads (JAX 0.10.2, on two cores). With fewer it may abort without a word to Python.
_BYTES_OF_A_SMALL_RUN = 1.8e9

# Only Python and NumPy raise MemoryError. XLA, the loader of libraries and the threading library
# raise other errors when memory runs out, which we know by these words.
_SIGNS_OF_NO_MEMORY = (
    "RESOURCE_EXHAUSTED",
    "bad_alloc",
    "Cannot allocate memory",
    "failed to map segment",
    "can't start new thread",
)


def require_address_space(work: str, array_bytes: float = 0) -> None:
    """Raise MemoryError unless the limit of `ulimit -v` leaves enough for JAX and the arrays.

    Args:
        work: What is about to be done, in words that can begin the message.
        array_bytes: The size of the arrays that the work will make, if that is known.
    """
    mapped = psutil.Process().memory_info().vms
    needed = max(_BYTES_OF_A_SMALL_RUN, mapped) + array_bytes
    limit = mapped + address_space_left()
    if needed > limit:
        advice = "Raise it, or make the experiment smaller." if array_bytes else "Raise it."
        raise MemoryError(
            f"{work} takes at least {needed / 1e9:.3g} GB of address space, but this process's "
            f"limit (ulimit -v) is {limit / 1e9:.3g} GB. {advice}"
        )


def explain_lack_of_memory(error: Exception) -> str | None:
    """Return a message for an error that comes from a lack of memory; None for any other."""
    details = str(error).strip().partition("\n")[0].rstrip(".")
    has_sign = any(sign in details for sign in _SIGNS_OF_NO_MEMORY)
    if not isinstance(error, MemoryError) and not has_sign:
        return None

    if "ulimit" in details:  # Our own refusals give their advice themselves.
        advice = ""
    elif math.isfinite(address_space_left()):
        advice = "Raise the limit (ulimit -v), or make the experiment smaller"
    else:
        advice = "Lower paths or the size of the grid, or save fewer points"
    return ". ".join(filter(None, ["Out of memory", details, advice])) + "."
