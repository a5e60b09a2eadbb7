"""Write a result that is no Dataset, such as a verdict or a threshold, as JSON, and read it back.

A number, a string, a flag or None stands for itself, and a JSON list stands for a tuple. Anything
else is a JSON object with a `type`:

| `type` | its other entries |
|---|---|
| "dict" | `items`, a list of pairs, since a key need not be a string |
| "list" | `items` |
| "array" | `values`, `dtype`, and `library`, which is "jax" or "numpy" |
| "Dataset" | `contents`, from xarray's `to_dict` |
| a class's name, such as "Verdict" | `fields`, by name; and `items`, if the class is a dict too |

Only a class that is marked `storable` is ever built from a file. The names of those classes and of
their fields are part of the file format.
"""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

_Class = TypeVar("_Class", bound=type)

_STORABLE_CLASSES: dict[str, type] = {}


def storable(result_class: _Class) -> _Class:
    """Let files hold a public class: a dataclass, a NamedTuple, or a dict with attributes."""
    _STORABLE_CLASSES[result_class.__name__] = result_class
    return result_class


def is_storable(value: object) -> bool:
    """Whether the value's class is marked `storable`."""
    return type(value) in _STORABLE_CLASSES.values()


def _fields_of(result: Any) -> dict[str, Any]:
    if dataclasses.is_dataclass(result):
        return {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    return result._asdict() if hasattr(result, "_asdict") else vars(result)


def _encode_items(mapping: Mapping[Any, Any]) -> list[Any]:
    return [[_encode(key), _encode(value)] for key, value in mapping.items()]


def _encode(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, int | float | str):
        return value
    if is_storable(value):
        fields = {name: _encode(field) for name, field in _fields_of(value).items()}
        items = {"items": _encode_items(value)} if isinstance(value, dict) else {}
        return {"type": type(value).__name__, "fields": fields, **items}
    if isinstance(value, np.ndarray | jax.Array):
        library = "numpy" if isinstance(value, np.ndarray) else "jax"
        dtype = str(value.dtype)
        return {"type": "array", "values": value.tolist(), "dtype": dtype, "library": library}
    if hasattr(value, "data_vars"):  # A Dataset is a Mapping too.
        return {"type": "Dataset", "contents": value.to_dict()}
    if isinstance(value, Mapping):
        return {"type": "dict", "items": _encode_items(value)}
    if type(value) is tuple:
        return [_encode(item) for item in value]
    if type(value) is list:
        return {"type": "list", "items": [_encode(item) for item in value]}
    raise TypeError(f"A result holds a {type(value).__name__}, which is not marked as storable.")


def _decode(encoded: Any) -> Any:
    if isinstance(encoded, list):
        return tuple(map(_decode, encoded))
    if not isinstance(encoded, dict):
        return encoded

    items = [_decode(item) for item in encoded.get("items", ())]
    match encoded["type"]:
        case "list":
            return items
        case "dict":
            return dict(items)
        case "array":
            array = np.array(encoded["values"], encoded["dtype"])
            return jnp.asarray(array) if encoded["library"] == "jax" else array
        case "Dataset":
            import xarray

            return xarray.Dataset.from_dict(encoded["contents"])

    result_class = _STORABLE_CLASSES[encoded["type"]]
    fields = {name: _decode(field) for name, field in encoded["fields"].items()}
    if not issubclass(result_class, dict):
        return result_class(**fields)
    result = result_class(items)
    vars(result).update(fields)
    return result


def to_json(result: object) -> str:
    """Return the text that a file holds for a result of a `storable` class."""
    return json.dumps(_encode(result))


def from_json(text: str) -> Any:
    """Undo `to_json`. Other text raises a ValueError, KeyError, TypeError or AttributeError."""
    return _decode(json.loads(text))
