"""The extinction thresholds: those that the user gives, and defaults that follow the units."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._checks import is_traced, labels_of, real_array, unknown_name_error
from .._model.structure import ModelStructure
from .._solver.problem import Thresholds
from .._terms.forcing import Values
from .._tracing.scales import natural_scales

DEFAULT_FRACTION = 1e-6
"""A default threshold is this fraction of its species' scale."""
_LOWEST_THRESHOLD = 1e-37
"""A threshold enters a program as a plain float, and must be one that float32 holds."""
_HIGHEST_THRESHOLD = 1e30


def default_levels(structure: ModelStructure, values: Values, u0: Sequence[Any]) -> list[Any]:
    """Return each species' default threshold. Parameters and starts may be arrays over points.

    A species' scale is the lesser of its start and the density at which the model's terms balance.
    So neither a start far above the carrying capacity nor an invader's small one is near the
    threshold. Of several stages the largest counts. The start alone serves where the model's own
    scales cannot be read: under a trace, and for a large model that is written in arrays.
    """
    xp: Any = jnp if is_traced(u0) else np
    starts = xp.stack(xp.broadcast_arrays(*u0), axis=-1)
    if xp is jnp:
        starts = lax.stop_gradient(starts)
    largest = starts.max(axis=-1, keepdims=True)
    scales = xp.where(starts > 0, starts, xp.where(largest > 0, largest, 1.0))

    rates = structure.rates
    if structure.mean_rates.is_concrete and not rates.in_arrays and not is_traced((values, u0)):
        with np.errstate(all="ignore"):
            scales = natural_scales(structure.mean_rates, structure.variants(values)[0], scales)

    levels = []
    for members in rates.members.values():
        start = reduce(xp.maximum, (starts[..., i] for i in members))
        scale = reduce(xp.maximum, (scales[..., i] for i in members))
        level = DEFAULT_FRACTION * xp.where(start > 0, xp.fmin(start, scale), scale)
        levels.append(xp.fmin(xp.fmax(level, _LOWEST_THRESHOLD), _HIGHEST_THRESHOLD))
    return levels


def _by_species(structure: ModelStructure, given: Any) -> dict[str, Any]:
    """The argument `extinction_threshold` for each species; None where it gives nothing."""
    species = list(structure.members)
    labels = labels_of(given)
    if labels is None:
        return dict.fromkeys(species, given)
    for name in labels:
        if name not in species:
            raise unknown_name_error("species in extinction_threshold", name, species)
    entries = given.values() if isinstance(given, Mapping) else np.asarray(given)
    return dict.fromkeys(species) | dict(zip(labels, entries, strict=True))


def _checked_level(given: Any) -> Any:
    level = real_array("extinction_threshold", given)
    if np.ndim(level) or not (is_traced(level) or 1e-30 <= level <= 1e30):
        raise ValueError(
            "extinction_threshold must be a number from 1e-30 to 1e30, or a dict of them by "
            f"species, but got {given!r}."
        )
    return level


def thresholds_of(
    structure: ModelStructure, values: Values, u0: Sequence[Any], given: Any
) -> Thresholds:
    """Check the argument `extinction_threshold`, and complete it with defaults."""
    entries = list(_by_species(structure, given).values())
    are_default = [np.bool_(entry is None) for entry in entries]
    defaults = default_levels(structure, values, u0) if any(are_default) else entries
    levels = [
        default if entry is None else _checked_level(entry)
        for entry, default in zip(entries, defaults, strict=True)
    ]
    return Thresholds(levels, are_default)
