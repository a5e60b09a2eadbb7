"""Call a user's rate function with the arguments that it takes, and check what it returns.

A rate function is f(u, p) or f(u, p, t), where u is the vector of states, p holds the parameters
and t is the time. In a model with delays it may also take a keyword argument `past`.
"""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._checks import unknown_name_error
from .advice import ARGUMENT_ORDER, NumberedParameterError, advice_for
from .pandas_tables import call_with_pandas_tables

RateFunction = Callable[..., Any]
_WrapStates = Callable[[Array], Any]
"""A function through which each vector of states is passed before the user's function gets it."""
_USER_MISTAKES = (TypeError, ValueError, AttributeError, IndexError)


class Params:
    """The `p` of a rate function, which gives each parameter as `p.r` or `p["r"]`.

    Args:
        values: Each parameter by its name. One may be a vector or a matrix.
        entries: The single entries of those arrays by their names, such as "A1_2". Each is given as
            its array and its flat index. It is cut from the array only when it is read, so that a
            large matrix adds nothing to the traced program.
    """

    # The parameters live in `__dict__`, and `_entries` is kept out of it.
    __slots__ = ("__dict__", "_entries")

    def __init__(
        self, values: Mapping[str, Any], entries: Mapping[str, tuple[Array, int]] | None = None
    ) -> None:
        self.__dict__.update(values)
        self._entries = entries or {}

    def __getattr__(self, name: str) -> Any:
        if name == "_entries":  # It is not yet set while the object is copied or unpickled.
            raise AttributeError(name)
        if name not in self._entries:
            known = [*self.__dict__, *self._entries]
            raise AttributeError(str(unknown_name_error("parameter", name, known)))
        array, index = self._entries[name]
        return array.ravel()[index]

    def __getitem__(self, name: str) -> Any:
        if not isinstance(name, str):
            raise NumberedParameterError
        return getattr(self, name)


class Past(Params):
    """The `past` of a rate function: `past.tau` is the vector of states at t − tau."""

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(str(unknown_name_error("delay", name, self.__dict__)))


def takes_past(function: RateFunction) -> bool:
    """Test whether a function has an argument `past`, after u and p."""
    return "past" in list(inspect.signature(function).parameters)[2:]


def takes_time(function: RateFunction) -> bool:
    """Test whether a function is f(u, p, t) rather than f(u, p).

    A third argument that has a default is the time only if it is called t, since a function such as
    `lambda u, p, k=k: ...` merely binds a constant.
    """
    arguments = list(inspect.signature(function).parameters.values())
    if len(arguments) < 3:
        return False
    third = arguments[2]
    if third.kind not in (third.POSITIONAL_ONLY, third.POSITIONAL_OR_KEYWORD):
        return False
    is_required = third.default is third.empty
    return third.name == "t" or (is_required and third.name != "past")


def _arguments_for(
    function: RateFunction, u: object, p: object, t: object, past: object
) -> tuple[tuple[object, ...], dict[str, object]]:
    """Select the positional and the keyword arguments that the function takes."""
    positional = (u, p, t) if takes_time(function) else (u, p)
    keywords = {"past": past} if takes_past(function) else {}
    return positional, keywords


def check_signature(name: str, function: Any) -> None:
    """Raise a ValueError unless the user's argument `name` can be called as a rate function."""
    try:
        positional, keywords = _arguments_for(function, u=None, p=None, t=None, past=None)
        inspect.signature(function).bind(*positional, **keywords)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be a function {name}(u, p) or {name}(u, p, t), with all parameters in p, "
            f"but got {function!r}."
        ) from None
    first_two = list(inspect.signature(function).parameters)[:2]
    if "t" in first_two or "time" in first_two:
        raise ValueError(f"{name} has the time as its first or second argument. {ARGUMENT_ORDER}")


@contextmanager
def explaining_errors(name: str) -> Iterator[None]:
    """Add advice to an error that the user's function `name` raises, if we know its cause."""
    try:
        yield
    except _USER_MISTAKES as error:
        advice = advice_for(error)
        if advice is None:
            raise
        raise ValueError(f"{name} could not be evaluated. {advice}") from error


def call_rate_function(function: RateFunction, u: Any, p: Params, t: Array, past: Past) -> Any:
    """Call the user's function, with the time and the past only if it takes them."""
    positional, keywords = _arguments_for(function, u, p, t, past)
    return call_with_pandas_tables(function, *positional, **keywords)


def call_for_state_vector(
    name: str, states: Sequence[str], function: RateFunction, *arguments: Any
) -> Array:
    """Call the user's function `name`, and check that it returns one number for each state."""
    with explaining_errors(name):
        result = function(*arguments)

    def wrong_result(description: str) -> ValueError:
        return ValueError(
            f"{name} must return {len(states)} numbers, one for each of {', '.join(states)}, "
            f"but returned {description}."
        )

    if result is None:
        raise wrong_result("None")
    try:
        vector = jnp.atleast_1d(jnp.asarray(result, dtype=float))
    except (TypeError, ValueError):
        kind = type(result).__name__
        raise wrong_result(f"a {kind} that cannot be read as a vector of numbers") from None
    if vector.shape != (len(states),):
        raise wrong_result(f"{len(vector)}" if vector.ndim == 1 else f"shape {vector.shape}")
    return vector


class _StateIndexError(Exception):
    """A state beyond the last was read. It is no IndexError, which other mistakes raise too."""


class _CheckedStates(tuple[Array, ...]):
    """A stand-in for the vector u, which refuses an index that is out of range."""

    def __getitem__(self, index: Any) -> Any:
        if not isinstance(index, int):
            return jnp.stack(list(self))[index]
        if not -len(self) <= index < len(self):
            raise _StateIndexError
        return super().__getitem__(index)


def check_state_indices(name: str, states: int, call: Callable[[_WrapStates], Any]) -> None:
    """Refuse a function that reads beyond the end of u, where JAX would silently give the last.

    Args:
        name: The function's name in the error message.
        states: The number of states.
        call: It calls the user's function, after passing each vector of states through its own
            argument.
    """
    try:
        # A function that needs a true array fails on the stand-in, and cannot be checked.
        with suppress(*_USER_MISTAKES):
            jax.eval_shape(lambda: call(_CheckedStates))
    except _StateIndexError:
        raise ValueError(
            f"{name} reads u[{states}] or beyond, but the model has {states} states, and the first "
            "is u[0]."
        ) from None


def checked_rates(
    name: str,
    function: RateFunction,
    states: Sequence[str],
    u: Array,
    p: Params,
    t: Array,
    past: Mapping[str, Array],
) -> Array:
    """Call a rate function with all the checks above, and return its vector (states,)."""

    def call(wrap: _WrapStates) -> Any:
        wrapped_past = Past({delay: wrap(earlier) for delay, earlier in past.items()})
        return call_rate_function(function, wrap(u), p, t, wrapped_past)

    rates = call_for_state_vector(name, states, call, lambda vector: vector)
    check_state_indices(name, len(u), call)
    return rates
