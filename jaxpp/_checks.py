"""Checks of the arguments that users pass, and the warning that jaxpp gives.

Each check takes the argument's name, for the error message, and then its value. It returns the
value in a standard form, or raises a ValueError that says what was expected.

A *traced* value is one of the placeholders that `jax.jit`, `vmap` and `grad` pass in place of
numbers. Its shape is known, but its entries are not.
"""

import difflib
import math
import numbers
import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_LARGEST_INT32 = 2**31 - 1
# `warnings.catch_warnings` would silence other threads too, but a context variable does not.
_WARNINGS_ARE_SUPPRESSED = ContextVar("warnings_are_suppressed", default=False)
_RECORDED_WARNINGS: ContextVar[list[str] | None] = ContextVar("recorded_warnings", default=None)


class JaxppWarning(UserWarning):
    """A result was returned, but it may be unreliable.

    For example, the time step may be too coarse, or some paths may have failed. The message says
    what happened and what to do about it.
    """


def warn(message: str) -> None:
    """Give a `JaxppWarning` that points at the user's line which called jaxpp."""
    if _WARNINGS_ARE_SUPPRESSED.get():
        return
    recorded = _RECORDED_WARNINGS.get()
    if recorded is not None:
        recorded.append(message)

    package_folder = os.path.dirname(__file__) + os.sep
    frame = sys._getframe()
    stack_level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package_folder):
        frame = frame.f_back
        stack_level += 1
    warnings.warn(message, JaxppWarning, stacklevel=stack_level)


@contextmanager
def warnings_suppressed() -> Iterator[None]:
    """Silence `warn`, for a study that calls others and reports their problems in its own words."""
    token = _WARNINGS_ARE_SUPPRESSED.set(True)
    try:
        yield
    finally:
        _WARNINGS_ARE_SUPPRESSED.reset(token)


@contextmanager
def recording_warnings() -> Iterator[list[str]]:
    """Yield a list that gathers the message of every `warn` within the block. They still show."""
    messages: list[str] = []
    token = _RECORDED_WARNINGS.set(messages)
    try:
        yield messages
    finally:
        _RECORDED_WARNINGS.reset(token)


def is_traced(tree: Any) -> bool:
    """Test whether a value, or any value nested in it, is traced."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def unknown_name_error(kind: str, name: object, known: Iterable[str]) -> ValueError:
    """Build the error for a name that is not among `known`, and suggest the nearest that is.

    `kind` says what the name was meant to be, such as "parameter".
    """
    choices = [candidate for candidate in known if not candidate.startswith("_")]
    same_but_for_case = [
        candidate for candidate in choices if candidate.lower() == str(name).lower()
    ]
    suggestions = same_but_for_case or difflib.get_close_matches(str(name), choices, n=1)
    hint = f" Did you mean {suggestions[0]!r}?" if suggestions else ""
    listing = f"Choose from: {', '.join(choices)}." if choices else "There are none to choose from."
    return ValueError(f"Unknown {kind} {name!r}.{hint} {listing}")


def choice(name: str, value: object, known: Iterable[str]) -> str:
    """Check that a value is one of the `known` strings."""
    known = list(known)
    if not isinstance(value, str) or value not in known:
        raise unknown_name_error(name, value, known)
    return value


def flag(name: str, value: object) -> bool:
    """Check that a value is True or False, and not merely something that Python takes for one."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, but got {value!r}.")
    return bool(value)


def real_array(name: str, value: Any) -> Any:
    """Convert real numbers to a NumPy float64 or an array of them. A traced value stays traced."""
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    try:
        array = np.asarray(value)
        # The kinds are signed integers, unsigned integers and floats.
        is_real = array.dtype.kind in "iuf" or array.dtype == jnp.bfloat16
    except ValueError:  # It is a list of lists with different lengths.
        is_real = False
    if not is_real:
        raise ValueError(f"{name} must be a real number or an array of them, but got {value!r}.")
    return array.astype(np.float64)[()]  # This index turns an array with no axes into a number.


def positive_number(name: str, value: Any, *, zero: bool = False) -> float:
    """Check for one finite number above 0, which is not traced. With `zero`, 0 is allowed too."""
    if is_traced(value):
        raise ValueError(
            f"{name} must be known before the run is compiled, so it cannot be traced by jax.jit, "
            "vmap or grad. Pass a Python number, or mark it static in jax.jit."
        )
    number = real_array(name, value)
    is_one_finite_number = number.ndim == 0 and math.isfinite(number)
    if not is_one_finite_number or number < 0 or (number == 0 and not zero):
        limit = ">= 0" if zero else "> 0"
        raise ValueError(f"{name} must be one finite number {limit}, but got {value!r}.")
    return float(number)


def whole_number(name: str, value: Any, minimum: int = 1, maximum: int = _LARGEST_INT32) -> int:
    """Check for a whole number in a range, which is not traced. 1e4 serves as well as 10000."""
    if isinstance(value, np.ndarray | jax.Array) and not is_traced(value) and value.ndim == 0:
        value = value.item()
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and minimum <= value <= maximum and value == int(value)):
        raise ValueError(
            f"{name} must be a whole number from {minimum} to {maximum:,}, but got {value!r}."
        )
    return int(value)


def _is_instance(value: Any, library: str, class_name: str) -> bool:
    """Test for a library's class without importing it, which takes pandas half a second.

    If nothing has imported the library, then no value can be of its class.
    """
    # The class is missing too while another thread is still importing the library.
    return isinstance(value, getattr(sys.modules.get(library), class_name, ()))


def is_series(value: Any) -> bool:
    return _is_instance(value, "pandas", "Series")


def is_data_frame(value: Any) -> bool:
    return _is_instance(value, "pandas", "DataFrame")


def _is_pandas(value: Any) -> bool:
    return is_series(value) or is_data_frame(value)


def labels_of(value: Any, axis: int = 0) -> list[Any] | None:
    """Return the labels along one axis of a dict, a Series, a DataFrame or a DataArray.

    For anything else, and for an axis that is only numbered 0, 1, 2 and so on, return None.
    """
    if isinstance(value, Mapping):
        return list(value)
    if _is_pandas(value) and value.ndim > axis:
        labels = list(value.axes[axis])
    elif _is_instance(value, "xarray", "DataArray") and value.ndim > axis:
        labels = list(value.indexes.get(value.dims[axis], ()))
    else:
        return None
    return None if labels == list(range(len(labels))) else labels


def in_state_order(name: str, value: Any, states: Sequence[str], axis: int = 0) -> Any:
    """Put a labelled axis of the argument `name` in the order of `states`.

    The labels may be the states' names, or numbered names such as sigma1 and sigma2.
    """
    labels = labels_of(value, axis)
    if labels is None:
        return value

    numbered = [f"{name}{i + 1}" for i in range(len(states))]
    wanted = numbered if set(labels) == set(numbered) else states
    for label in labels:
        if label not in wanted:
            raise unknown_name_error(f"state in {name}", label, states)
    if len(labels) != len(wanted) or set(labels) != set(wanted):
        raise ValueError(f"{name} must name each of {', '.join(states)} once, but names {labels}.")

    if isinstance(value, Mapping):
        return [value[label] for label in wanted]
    positions = [labels.index(label) for label in wanted]
    if _is_pandas(value):
        return value.take(positions, axis)
    return value.isel({value.dims[axis]: positions})


def per_state(name: str, value: Any, states: Sequence[str], *, scalar: bool = False) -> list[Any]:
    """Return one entry for each state. With `scalar`, a single number stands for all of them."""
    if is_data_frame(value) and set(value.index) != set(states):
        # The states then label the columns.
        value = value.iloc[0] if len(value) == 1 else value.T
    value = in_state_order(name, value, states)
    if hasattr(value, "to_numpy"):
        # Going through a list turns a column of Python objects into one of numbers.
        value = np.array(value.to_numpy().tolist())

    is_listed = isinstance(value, list | tuple) or np.ndim(value) > 0
    if not is_listed and (scalar or len(states) == 1):
        return [real_array(name, value)] * len(states)
    if not is_listed or len(value) != len(states):
        raise ValueError(
            f"{name} needs {len(states)} entries, one for each of {', '.join(states)}, "
            f"but got {value!r}."
        )
    return [real_array(name, entry) for entry in value]
