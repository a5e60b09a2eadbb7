"""Let a user's function pass pandas columns to `jnp.interp`, which refuses them.

Measured temperatures usually arrive in a DataFrame, and `jnp.interp(t, table.index, table.temp)` is
the natural way to read them. When that fails, we call a copy of the function in which `jnp.interp`
stands for a version that converts pandas objects first. The same is done for each helper that the
function calls. Neither JAX nor the user's function is changed, so other threads see no difference.
"""

import copy
import sysconfig
from collections.abc import Callable
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import jax.numpy as jnp
from jax import Array

_LIBRARY_FOLDERS = tuple(sysconfig.get_paths()[name] for name in ("stdlib", "purelib", "platlib"))


def call_with_pandas_tables(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Call a function. If JAX refuses a pandas object, call a copy that can take one."""
    try:
        return function(*args, **kwargs)
    except TypeError as error:
        if "pandas" not in str(error):
            raise
    return _patched(function)(*args, **kwargs)


def _interp_from_pandas(*args: Any, **kwargs: Any) -> Array:
    def convert(value: Any) -> Any:
        return value.to_numpy(float) if hasattr(value, "to_numpy") else value

    keywords = {name: convert(value) for name, value in kwargs.items()}
    return jnp.interp(*map(convert, args), **keywords)


def _patched(target: Any) -> Any:
    """Return a stand-in for anything through which code can reach `jnp.interp`, or else itself."""
    if target is jnp.interp:
        return _interp_from_pandas
    if isinstance(target, ModuleType):
        return _PatchedModule(target)
    if isinstance(target, partial):
        return partial(_patched(target.func), *target.args, **target.keywords)
    if isinstance(target, MethodType):
        return MethodType(_patched(target.__func__), _patched(target.__self__))
    if _is_user_function(target):
        # The copy is made only when it is called, so that recursive functions need no special care.
        return lambda *args, **kwargs: _patched_function(target)(*args, **kwargs)
    return _patched_instance(target)


class _PatchedModule:
    """A stand-in for a module, which patches whatever is read from it."""

    def __init__(self, module: ModuleType) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        return _patched(getattr(self._module, name))


def _is_user_function(target: object) -> bool:
    """Test for a Python function that is not part of an installed library."""
    if not isinstance(target, FunctionType):
        return False
    return not target.__code__.co_filename.startswith(_LIBRARY_FOLDERS)


def _names_read(code: CodeType) -> set[str]:
    """Return the global names that some code may read, with those of the functions within it."""
    inner = (_names_read(part) for part in code.co_consts if isinstance(part, CodeType))
    return set(code.co_names).union(*inner)


def _patched_function(function: FunctionType) -> FunctionType:
    """Copy a function, with its global and its enclosed variables patched."""
    scope = dict(function.__globals__)
    for name in _names_read(function.__code__) & scope.keys():
        scope[name] = _patched(scope[name])
    closure = tuple(CellType(_patched(cell.cell_contents)) for cell in function.__closure__ or ())
    clone = FunctionType(
        function.__code__, scope, function.__name__, function.__defaults__, closure
    )
    clone.__kwdefaults__ = function.__kwdefaults__
    return clone


def _patched_instance(instance: Any) -> Any:
    """Copy an instance of a user's class into a subclass whose methods are patched."""
    cls = type(instance)
    methods = {
        name: _patched(member) for name, member in vars(cls).items() if _is_user_function(member)
    }
    if not methods or isinstance(instance, type) or not hasattr(instance, "__dict__"):
        return instance
    clone = copy.copy(instance)
    # A frozen dataclass would refuse a plain assignment.
    object.__setattr__(clone, "__class__", type(cls.__name__, (cls,), methods))
    return clone
