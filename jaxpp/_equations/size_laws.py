"""Arrange the laws that `params` gives for the random sizes of jumps.

A paper prints the size of state i's jump as γ_i(u): a function of the one *mark* u that a jump
draws. So the sizes γ₁, γ₂, ... rise and fall together, as they do in `gamma=`, and so do the
members h₁, h₂, ... of a family that has one law. Any other law is drawn independently.
"""

import dataclasses
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from .._checks import is_traced
from .._model.spellings import name_key, written_name
from .._terms.marks import StatePartOfLaw
from .._terms.size_laws import Discrete, JumpSizes

Laws = Mapping[str, Any]
"""By name, a `JumpSizes` or one state's part of one. The model checks them later."""

_STATE_SIZE = re.compile(r"gamma[1-9]\d*")  # gamma1, gamma12


def with_laws_by_name(params: Mapping[str, Any]) -> dict[str, Any]:
    """Give each law a name of its own: a list of laws h becomes h1, h2, ..., and γ₁ gamma1."""
    named: dict[str, Any] = {}
    for name, value in params.items():
        if isinstance(value, list | tuple) and any(isinstance(law, JumpSizes) for law in value):
            entries = {f"{written_name(name)}{i}": law for i, law in enumerate(value, start=1)}
        elif isinstance(value, JumpSizes) and not name.isidentifier():
            entries = {written_name(name): value}
        else:
            entries = {name: value}
        for entry in entries:
            if entry in named:
                raise ValueError(
                    f"params has {entry} twice, in a list or in two spellings. Keep one."
                )
        named |= entries
    return named


def state_sizes(laws: Laws) -> list[str]:
    """List the names among these laws that spell γ₁, γ₂, ..., in that order."""
    names = [
        name
        for name, law in laws.items()
        if isinstance(law, JumpSizes) and _STATE_SIZE.fullmatch(name_key(str(name)))
    ]
    return sorted(names, key=lambda name: int(name_key(name).removeprefix("gamma")))


def as_one_law(laws: Sequence[JumpSizes]) -> JumpSizes | None:
    """Join a law for each state into one law for `gamma=`, or return None if that cannot be done.

    Uniform(−0.4, 0) and Uniform(−0.2, 0) give Uniform([−0.4, −0.2], [0, 0]).
    """
    law_class: Any = type(laws[0])
    if any(type(law) is not law_class for law in laws):
        return None

    arguments = {}
    for field in dataclasses.fields(law_class):
        by_state = [getattr(law, field.name) for law in laws]
        if field.metadata.get("shared") or field.name == "weights":
            # Such an argument describes the mark, of which the joint law has only one.
            if not _are_equal(by_state):
                return None
            arguments[field.name] = by_state[0]
        elif law_class is Discrete:
            if len({np.shape(sizes) for sizes in by_state}) > 1 or np.ndim(by_state[0]) != 1:
                return None
            arguments[field.name] = list(zip(*by_state, strict=True))  # (outcomes, states)
        else:
            arguments[field.name] = by_state
    return law_class(**arguments)


def _are_equal(values: Sequence[Any]) -> bool:
    return not is_traced(values) and all(np.array_equal(value, values[0]) for value in values)


def with_one_mark(laws: Laws) -> dict[str, Any]:
    """Make the laws of γ₁, γ₂, ... draw from the same mark, as every `StatePartOfLaw` does."""
    names = state_sizes(laws)
    if len(names) < 2:
        return dict(laws)
    return {**laws, **{name: StatePartOfLaw(laws[name], (name,), 0) for name in names}}


def with_families(laws: Laws, missing: Collection[str]) -> dict[str, Any]:
    """Replace a law h by laws for h1, h2, ..., if those are among the names that are missing."""
    result: dict[str, Any] = {}
    for stem, law in laws.items():
        member_pattern = re.compile(rf"{re.escape(name_key(stem))}\d+")
        members = [name for name in missing if member_pattern.fullmatch(name_key(name))]
        members.sort(key=lambda name: (len(name), name))  # h9 before h10
        if members and isinstance(law, JumpSizes):
            for index, name in enumerate(members):
                result[name] = StatePartOfLaw(law, tuple(members), index)
        else:
            result[stem] = law
    return result
