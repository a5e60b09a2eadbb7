"""Call a user's rate function, and say how to mend it if that fails."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._checks import unknown_name_error
from .pandas_tables import call_with_pandas_tables

RateFunction = Callable[..., Any]
_NAMES = "p holds the parameters by name, and cannot be unpacked or numbered. Write p.r or p['r']."
_ORDER = (
    "Its arguments come in the order (u, p) or (u, p, t): the state first and the time last, "
    "unlike SciPy's (t, u, p) and (u, t, p)."
)
_TABLE = (
    "u and t are traced, so they cannot index a list or a NumPy array. Write "
    "jnp.asarray(table)[t.astype(int)], or jnp.interp(t, times, table)."
)
_PURE = (
    "It must be a pure JAX function: use jax.numpy in place of numpy and math, and jnp.where in "
    "place of if, min and max."
)
_FILL = (
    "Arrays cannot be filled in place. Return a list, such as [p.r - u[0], u[0] - p.d], or write "
    "jnp.zeros(n).at[i].set(value)."
)


class _MisuseError(TypeError):
    """Of `p`."""


class _PastTheEndError(Exception):
    """Of `u`."""


class _Entries(tuple[Any, ...]):
    """Stands in for `u`, since JAX clamps an index past the end of an array in silence."""

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, int) and not -len(self) <= index < len(self):
            raise _PastTheEndError
        return (
            super().__getitem__(index) if isinstance(index, int) else jnp.stack(list(self))[index]
        )


class Params:
    """The `p` of a rate function: `p.r` or `p["r"]`."""

    __slots__ = ("__dict__", "_entries")

    def __init__(self, values: Mapping[str, Any], entries: Mapping[str, Any] | None = None) -> None:
        """`entries` are cut from their arrays only when they are read."""
        self.__dict__.update(values)
        self._entries = entries or {}

    def __getattr__(self, name: str) -> Any:
        if name == "_entries" or name not in self._entries:
            known = () if name == "_entries" else (*self.__dict__, *self._entries)
            raise AttributeError(str(unknown_name_error("parameter", name, known)))
        array, place = self._entries[name]
        return array.ravel()[place]

    def __getitem__(self, name: str) -> Any:
        if not isinstance(name, str):
            raise _MisuseError
        return getattr(self, name)


class Past(Params):
    """The `past` of a rate function: `past.tau` is the state vector at t − tau."""

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(str(unknown_name_error("delay", name, self.__dict__)))


def takes_past(function: RateFunction) -> bool:
    return "past" in list(inspect.signature(function).parameters)[2:]


def takes_time(function: RateFunction) -> bool:
    """Whether `function` is f(u, p, t) rather than f(u, p)."""
    arguments = list(inspect.signature(function).parameters.values())
    if len(arguments) < 3 or arguments[2].kind > inspect.Parameter.POSITIONAL_OR_KEYWORD:
        return False
    needed = arguments[2].default is inspect.Parameter.empty and arguments[2].name != "past"
    return needed or arguments[2].name == "t"


def check_signature(name: str, function: Any) -> None:
    try:
        named = {"past": None} if takes_past(function) else {}
        inspect.signature(function).bind(*range(3 if takes_time(function) else 2), **named)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be a function {name}(u, p) or {name}(u, p, t), with all parameters in p, "
            f"but got {function!r}."
        ) from None
    if {"t", "time"} & set(list(inspect.signature(function).parameters)[:2]):
        raise ValueError(f"{name} takes the time too early. {_ORDER}")


def _fix(error: Exception) -> str | None:
    text = str(error)
    if text.startswith("Unknown parameter"):
        return f"{text} Add it to params."
    if text.startswith("Unknown delay"):
        return f"{text} Add it to delays."
    if "pandas" in text:
        return "JAX takes no pandas objects. Write table.to_numpy() or table.index.to_numpy()."
    if isinstance(error, _MisuseError) or "'Params'" in text:
        return f"{_NAMES} {_ORDER}"
    if "setting an array element" in text or "immutable" in text or "item assignment" in text:
        return _FILL
    if isinstance(error, jax.errors.TracerIntegerConversionError) or "integer" in text.lower():
        return _TABLE
    if isinstance(error, jax.errors.TracerArrayConversionError):
        return f"{_PURE} {_TABLE}"
    if isinstance(error, jax.errors.ConcretizationTypeError):
        return f"{_PURE} {_TABLE}" if "`int`" in text else _PURE
    if "unhashable" in text:
        return _TABLE
    misplaced = ("Tracer has no attribute", "0-d array", "Too many indices", "string indexing")
    return f"{text.rstrip('.')}. {_ORDER}" if any(part in text for part in misplaced) else None


@contextmanager
def explaining_errors(name: str) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError, AttributeError, IndexError) as error:
        if (fix := _fix(error)) is None:
            raise
        raise ValueError(f"{name} could not be evaluated. {fix}") from error


def call_rate_function(function: RateFunction, u: Any, p: Params, t: Array, past: Past) -> Any:
    """The user's function, given the time and the past only if it takes them."""
    named = {"past": past} if takes_past(function) else {}
    return call_with_pandas_tables(
        function, *(u, p, t)[: 3 if takes_time(function) else 2], **named
    )


def rate(
    name: str, function: RateFunction, states: Sequence[str], past: Mapping[str, Array], *given: Any
) -> Array:
    """`function` at (u, p, t), as a vector with one entry for each state."""
    u, p, t = given

    def call(wrap: Callable[[Array], Any]) -> Any:
        return call_rate_function(
            function, wrap(u), p, t, Past({k: wrap(x) for k, x in past.items()})
        )

    result = call_for_state_vector(name, states, call, lambda x: x)
    check_state_indices(name, len(u), call)
    return result


def check_state_indices(name: str, states: int, call: Callable[[Callable[..., Any]], Any]) -> None:
    """`call` runs the user's function, with each state vector passed through its argument."""
    try:
        with suppress(TypeError, AttributeError, ValueError, IndexError):  # it needs an array
            jax.eval_shape(lambda: call(_Entries))
    except _PastTheEndError:
        raise ValueError(
            f"{name} reads u[{states}] or beyond, but the model has {states} states, from u[0]."
        ) from None


def call_for_state_vector(
    name: str, states: Sequence[str], function: RateFunction, *arguments: Any
) -> Array:
    """The result of a user's function, which must have one entry for each state."""
    with explaining_errors(name):
        result = function(*arguments)
    try:
        vector = jnp.atleast_1d(jnp.asarray(result, dtype=float))
        found = f"{len(vector)}" if vector.ndim == 1 else f"shape {vector.shape}"
    except (TypeError, ValueError):
        vector, found = jnp.zeros(0), f"a {type(result).__name__} that is no such vector"
    if result is None or vector.shape != (len(states),):
        raise ValueError(
            f"{name} must return {len(states)} numbers, one for each of {', '.join(states)}, "
            f"but returned {found}."
        )
    return vector
