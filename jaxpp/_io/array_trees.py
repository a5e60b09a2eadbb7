"""Turn a nest of NumPy arrays into bytes and back, without pickle, which could run any code.

The bytes are one line of JSON that describes the nest, followed by the arrays in the order in which
that line names them. In the JSON, a number, a string or None stands for itself. Anything else is an
object, whose `type` is "array", "scalar", "dict", "list", "tuple" or "named tuple".
"""

import io
import json
import math
import sys
from typing import Any

import numpy as np

_PACKAGE = __name__.partition(".")[0]


def _describe(tree: Any, arrays: list[np.ndarray]) -> Any:
    """Return the JSON of a nest, and append its arrays to `arrays`."""
    if isinstance(tree, np.ndarray | np.generic) and not tree.dtype.hasobject:
        arrays.append(np.asarray(tree))
        kind = "array" if isinstance(tree, np.ndarray) else "scalar"
        return {"type": kind, "dtype": tree.dtype.str, "shape": tree.shape}
    if tree is None or isinstance(tree, int | float | str):
        return tree
    if isinstance(tree, dict):
        return {"type": "dict", "items": {name: _describe(tree[name], arrays) for name in tree}}
    if isinstance(tree, tuple) and hasattr(tree, "_asdict"):
        return _describe(tree._asdict(), arrays) | {
            "type": "named tuple",
            "module": type(tree).__module__,
            "class": type(tree).__name__,
        }
    if isinstance(tree, list | tuple):
        kind = "list" if isinstance(tree, list) else "tuple"
        return {"type": kind, "items": [_describe(item, arrays) for item in tree]}
    raise TypeError(f"A journal holds NumPy arrays in tuples, lists and dicts, not a {type(tree)}.")


def _named_tuple_class(module: str, name: str) -> Any:
    """Find one of jaxpp's own NamedTuples. A file can make us import nothing, and call no other."""
    is_ours = module.partition(".")[0] == _PACKAGE
    candidate = getattr(sys.modules.get(module), name, None) if is_ours else None
    if not (isinstance(candidate, type) and issubclass(candidate, tuple)):
        raise ValueError(f"{module}.{name} is not one of jaxpp's named tuples.")
    return candidate


def _rebuild(description: Any, arrays: io.BytesIO) -> Any:
    """Undo `_describe`, and read each array from the stream as its turn comes."""
    if not isinstance(description, dict):
        return description
    kind = description["type"]
    if kind in ("array", "scalar"):
        dtype = np.dtype(description["dtype"])
        shape = description["shape"]
        data = arrays.read(dtype.itemsize * math.prod(shape))
        array = np.frombuffer(data, dtype).reshape(shape).copy()  # A copy can be written to.
        return array if kind == "array" else array[()]
    if kind in ("list", "tuple"):
        items = [_rebuild(item, arrays) for item in description["items"]]
        return items if kind == "list" else tuple(items)

    fields = {name: _rebuild(item, arrays) for name, item in description["items"].items()}
    if kind == "dict":
        return fields
    return _named_tuple_class(description["module"], description["class"])(**fields)


def to_bytes(tree: Any) -> bytes:
    """Encode arrays within tuples, NamedTuples, lists, and dicts that have strings as keys."""
    arrays: list[np.ndarray] = []
    first_line = json.dumps(_describe(tree, arrays)) + "\n"
    return b"".join([first_line.encode(), *(array.tobytes() for array in arrays)])


def from_bytes(data: bytes) -> Any:
    """Undo `to_bytes`. Other bytes raise a ValueError, KeyError, TypeError or AttributeError."""
    stream = io.BytesIO(data)
    return _rebuild(json.loads(stream.readline()), stream)
