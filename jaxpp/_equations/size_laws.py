"""Laws in `params` for the jump sizes of typed equations.

A paper prints the size of state i as γ_i(u), a function of the one mark u that a jump draws. So the
laws of γ₁, γ₂, ... share that mark, as they do in `gamma=`, and so do the members of a family that
has one law. Any other law is drawn by itself.
"""

import dataclasses
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from .._checks import is_traced
from .._terms.marks import StatePartOfLaw
from .._terms.size_laws import Discrete, JumpSizes
from .names import key, written

_STATE_SIZE = re.compile(r"gamma[1-9]\d*")


def with_laws_by_name(params: Mapping[str, Any]) -> dict[str, Any]:
    """With a list of laws h as h1, h2, ..., and with each law's name as an identifier."""
    named: dict[str, Any] = {}
    for name, value in params.items():
        if isinstance(value, list | tuple) and any(isinstance(x, JumpSizes) for x in value):
            entries = {f"{written(name)}{i}": entry for i, entry in enumerate(value, 1)}
        elif isinstance(value, JumpSizes) and not name.isidentifier():
            entries = {written(name): value}
        else:
            entries = {name: value}
        for entry in entries.keys() & named.keys():
            raise ValueError(f"params has {entry} twice, in a list or in two spellings. Keep one.")
        named |= entries
    return named


def state_sizes(laws: Mapping[str, Any]) -> list[str]:
    """The names among these laws that spell γ₁, γ₂, ..., in that order."""
    names = [
        name
        for name, law in laws.items()
        if isinstance(law, JumpSizes) and _STATE_SIZE.fullmatch(key(str(name)))
    ]
    return sorted(names, key=lambda name: int(key(name).removeprefix("gamma")))


def _are_equal(values: Sequence[Any]) -> bool:
    return not is_traced(values) and all(np.array_equal(x, values[0]) for x in values)


def as_one_law(laws: Sequence[JumpSizes]) -> JumpSizes | None:
    """The law for `gamma=` that has these for its states; None if they differ in shape."""
    kind: Any = type(laws[0])
    if any(type(law) is not kind for law in laws):
        return None
    arguments = {}
    for field in dataclasses.fields(kind):
        values = [getattr(law, field.name) for law in laws]
        if field.metadata.get("shared") or field.name == "weights":
            if not _are_equal(values):
                return None
            arguments[field.name] = values[0]
        elif kind is Discrete:
            if len({np.shape(sizes) for sizes in values}) > 1 or np.ndim(values[0]) != 1:
                return None
            arguments[field.name] = list(zip(*values, strict=True))
        else:
            arguments[field.name] = values
    return kind(**arguments)


def with_one_mark(laws: Mapping[str, Any]) -> dict[str, Any]:
    """With those of γ₁, γ₂, ... drawn from the same mark."""
    names = state_sizes(laws)
    if len(names) < 2:
        return dict(laws)
    return {**laws, **{name: StatePartOfLaw(laws[name], (name,), 0) for name in names}}


def with_families(laws: Mapping[str, Any], lacking: Collection[str]) -> dict[str, Any]:
    """With the law h as those of h1, h2, ..., where the equations lack these."""
    spread: dict[str, Any] = {}
    for stem, law in laws.items():
        members = [x for x in lacking if re.fullmatch(rf"{re.escape(key(stem))}\d+", key(x))]
        members.sort(key=lambda name: (len(name), name))
        if members and isinstance(law, JumpSizes):
            spread |= {
                name: StatePartOfLaw(law, tuple(members), i) for i, name in enumerate(members)
            }
        else:
            spread[stem] = law
    return spread
