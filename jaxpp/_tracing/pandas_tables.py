"""Let a user's function pass pandas columns to `jnp.interp`, which refuses them.

Such a function is called as a copy in which that name stands for a version that takes them. Neither
JAX nor the function itself is changed.
"""

import copy
import sysconfig
from collections.abc import Callable
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import jax.numpy as jnp
from jax import Array

_LIBRARIES = tuple(sysconfig.get_paths()[name] for name in ("stdlib", "purelib", "platlib"))


def _interp(*given: Any, **named: Any) -> Array:
    def plain(x: Any) -> Any:
        return x.to_numpy(float) if hasattr(x, "to_numpy") else x

    return jnp.interp(*map(plain, given), **{name: plain(x) for name, x in named.items()})


class _Module:
    """Stands in for a module, and gives a copy of whatever is read from it."""

    def __init__(self, module: ModuleType) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        return _copied(getattr(self._module, name))


def _names(code: CodeType) -> set[str]:
    """The global names that some code may read, with those of the functions within it."""
    inner = (_names(x) for x in code.co_consts if isinstance(x, CodeType))
    return set(code.co_names).union(*inner)


def _is_users(thing: Any) -> bool:
    return isinstance(thing, FunctionType) and not thing.__code__.co_filename.startswith(_LIBRARIES)


def _call_copy(function: FunctionType, *given: Any, **named: Any) -> Any:
    """The copy is made only now, so that functions which call each other need no special care."""
    names = _names(function.__code__) & function.__globals__.keys()
    scope = function.__globals__ | {name: _copied(function.__globals__[name]) for name in names}
    cells = tuple(CellType(_copied(x.cell_contents)) for x in function.__closure__ or ())
    other = FunctionType(function.__code__, scope, function.__name__, function.__defaults__, cells)
    other.__kwdefaults__ = function.__kwdefaults__
    return other(*given, **named)


def _copied(thing: Any) -> Any:
    """A stand-in for anything through which a user's code can reach `jnp.interp`; else itself."""
    if thing is jnp.interp:
        return _interp
    if isinstance(thing, ModuleType):
        return _Module(thing)
    if isinstance(thing, partial):
        return partial(_copied(thing.func), *thing.args, **thing.keywords)
    if isinstance(thing, MethodType):
        return MethodType(_copied(thing.__func__), _copied(thing.__self__))
    if _is_users(thing):
        return lambda *given, **named: _call_copy(thing, *given, **named)
    methods = {name: _copied(x) for name, x in vars(type(thing)).items() if _is_users(x)}
    if not methods or isinstance(thing, type) or not hasattr(thing, "__dict__"):
        return thing
    other = copy.copy(thing)
    object.__setattr__(other, "__class__", type(type(thing).__name__, (type(thing),), methods))
    return other


def call_with_pandas_tables(function: Callable[..., Any], *given: Any, **named: Any) -> Any:
    """Call the function; and its copy, if JAX has refused a pandas object."""
    try:
        return function(*given, **named)
    except TypeError as error:
        if "pandas" not in str(error):
            raise
    return _copied(function)(*given, **named)
