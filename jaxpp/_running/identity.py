"""A name for a call, which any process can work out without tracing it.

Two calls have one name only if JAX would reuse its trace between them, under the same code and
settings. Whatever is not known to be fully described has no name.
"""

import dataclasses
import enum
import hashlib
from collections.abc import Iterator
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import jaxlib
import numpy as np

from .._rates.function import Function
from .._rates.rates import Rates


class _Nameless(Exception):
    pass


def _code() -> str:
    digest = hashlib.sha256(f"{jax.__version__} {jaxlib.__version__} {np.__version__}".encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


_CODE = _code()  # as it is imported: an upgrade may replace the files of a running process


def _ours(thing: Any) -> str:
    if thing.__module__.split(".")[0] != "jaxpp" or "<" in thing.__qualname__:
        raise _Nameless
    return f"{thing.__module__}.{thing.__qualname__}"


def _words(x: Any) -> Any:
    if x is None or type(x) in (bool, int, float, str) or isinstance(x, np.generic):
        return repr(x)
    if isinstance(x, jax.Array):
        return repr(jax.typeof(x))
    # A program that holds a solver, or calls the host, cannot be kept for another process.
    if isinstance(x, Function) and x.is_portable and not x.exact.effects:
        return x.key
    if isinstance(x, Rates):
        return _words(x.key)
    if type(x) in (list, tuple):
        return type(x).__name__, list(map(_words, x))
    if type(x) in (dict, frozenset):
        return type(x).__name__, sorted(repr(_words(y)) for y in getattr(x, "items", x.__iter__)())
    if isinstance(x, FunctionType):
        return _ours(x)
    if isinstance(x, enum.Enum):
        return _ours(type(x)), x.name
    if isinstance(x, tuple):
        return _ours(type(x)), list(map(_words, x))
    if dataclasses.is_dataclass(x):
        fields = [field.name for field in dataclasses.fields(x) if field.compare]
        return _ours(type(x)), [_words(getattr(x, name)) for name in fields]
    raise _Nameless


def functions_in(x: Any) -> Iterator[Function]:
    """All of the user's that a job or a form holds."""
    if isinstance(x, Function):
        yield x
    elif isinstance(x, Rates):
        yield from filter(None, x.functions)
    elif dataclasses.is_dataclass(x):
        yield from functions_in([getattr(x, y.name) for y in dataclasses.fields(x) if y.compare])
    elif isinstance(x, list | tuple | frozenset):
        yield from (function for part in x for function in functions_in(part))


def name_of(call: Any) -> str | None:
    """JAX arrays count by their types alone."""
    settings = sorted((name, repr(value)) for name, value in jax.config.values.items())
    try:
        return repr((_CODE, settings, _words(call)))
    except _Nameless:
        return None
