"""Argument checks that every package shares."""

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
import numpy as np

_SILENT = ContextVar("silent", default=False)


class JaxppWarning(UserWarning):
    """A result was returned, but needs care: a coarse step, failed paths, heavy tails."""


def warn(message: str) -> None:
    """Warn at the first line outside this package."""
    if _SILENT.get():
        return
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JaxppWarning, stacklevel=level)


@contextmanager
def warnings_suppressed() -> Iterator[None]:
    """For a study that calls others, and words their warnings in its own way."""
    token = _SILENT.set(True)
    try:
        yield
    finally:
        _SILENT.reset(token)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def unknown_name_error(kind: str, name: object, known: Iterable[str]) -> ValueError:
    """The error for a name that is not among `known`, with the nearest one that is."""
    known = [name for name in known if not name.startswith("_")]
    close = [k for k in known if k.lower() == str(name).lower()]
    close = close or difflib.get_close_matches(str(name), known, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return ValueError(f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(known)}.")


def choice(name: str, value: Any, known: Iterable[str]) -> str:
    known = list(known)
    if not isinstance(value, str) or value not in known:
        raise unknown_name_error(name, value, known)
    return value


def real_array(name: str, value: Any) -> Any:
    """Real numbers as float64 on the host; traced values stay traced."""
    if is_traced(value):
        return jax.numpy.asarray(value, dtype=float)
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "iuf" and array.dtype != jax.numpy.bfloat16:
        raise ValueError(f"{name} must be a real number or an array of them, but got {value!r}.")
    return array.astype(np.float64)[()]


def positive_number(name: str, value: Any, *, zero: bool = False) -> float:
    """One concrete, finite number above zero (or at zero, if `zero`)."""
    if is_traced(value):
        raise ValueError(
            f"{name} sets the length of the run and cannot be traced. "
            "Pass a Python number, or mark it static in jax.jit."
        )
    array = real_array(name, value)
    if array.ndim or not math.isfinite(array) or array < 0 or (array == 0 and not zero):
        limit = ">= 0" if zero else "> 0"
        raise ValueError(f"{name} must be one finite number {limit}, but got {value!r}.")
    return float(array)


def whole_number(name: str, value: Any, minimum: int = 1, maximum: int = 2**31 - 1) -> int:
    """A concrete whole number in a range; 1e4 serves as well as 10000."""
    if isinstance(value, np.ndarray | jax.Array) and not is_traced(value) and value.ndim == 0:
        value = value.item()
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and minimum <= value <= maximum and value == int(value)):
        raise ValueError(
            f"{name} must be a whole number from {minimum} to {maximum:,}, but got {value!r}."
        )
    return int(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, but got {value!r}.")
    return bool(value)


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
    places = [labels.index(label) for label in wanted]
    if _is_pandas(value):
        return value.take(places, axis)
    return value.isel({value.dims[axis]: places})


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
