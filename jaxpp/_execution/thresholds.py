"""The extinction thresholds: those that the user gives, and defaults that follow the model's units.

A species counts as extinct from the first time that its total density falls below its threshold.
If the threshold was given for one stage, it is the density of that stage that counts.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._checks import is_traced, labels_of, real_array, unknown_name_error
from .._model.structure import ModelStructure
from .._solver.problem import Thresholds
from .._terms.forcing import Values
from .._tracing.scales import natural_scales

DEFAULT_FRACTION = 1e-6
"""A default threshold is this fraction of its species' scale."""

# A threshold enters a program as a plain float, and so must lie within the range of float32. A
# default may be lower than the user's, so that it stays below a very small start.
_LOWEST_DEFAULT = 1e-37
_LOWEST_GIVEN = 1e-30
_HIGHEST = 1e30


def default_levels(
    structure: ModelStructure, values: Values, u0: Sequence[ArrayLike]
) -> list[np.ndarray | Array]:
    """Return each species' default threshold. Parameters and starts may be arrays over points.

    The threshold is `DEFAULT_FRACTION` times the lesser of two densities: the species' start, and
    the density at which the terms of its equation balance, such as its carrying capacity. So it is
    far below the usual densities even if the start is huge, and below an invader's small start too.
    For a species with several stages, each of the two is the largest over the stages.

    The start alone is used where the model's own scales cannot be read. That is so under a trace,
    and for a large model that is written in arrays.
    """
    xp: Any = jnp if is_traced(u0) else np
    starts = xp.stack(xp.broadcast_arrays(*u0), axis=-1)  # (..., states)
    if xp is jnp:
        starts = lax.stop_gradient(starts)

    # A state that starts at 0 borrows the largest start, or 1 if all are 0.
    largest_start = starts.max(axis=-1, keepdims=True)
    scales = xp.where(starts > 0, starts, xp.where(largest_start > 0, largest_start, 1.0))

    rates = structure.rates
    can_read_rates = structure.mean_rates.is_concrete and not is_traced((values, u0))
    if can_read_rates and not rates.in_arrays:
        first_regime = structure.variants(values)[0]
        with np.errstate(all="ignore"):
            scales = natural_scales(structure.mean_rates, first_regime, scales)

    levels = []
    for stages in rates.members.values():
        start = reduce(xp.maximum, (starts[..., i] for i in stages))
        scale = reduce(xp.maximum, (scales[..., i] for i in stages))
        level = DEFAULT_FRACTION * xp.where(start > 0, xp.fmin(start, scale), scale)
        levels.append(xp.fmin(xp.fmax(level, _LOWEST_DEFAULT), _HIGHEST))
    return levels


def labels_by_species(structure: ModelStructure, labels: Iterable[str]) -> dict[str, str]:
    """Check the keys of a dict of thresholds, and return them by the species that they belong to.

    A key is the name of a species, or that of one of its stages.
    """
    species_of: dict[str, str] = {}
    for species, places in structure.members.items():
        species_of |= {structure.states[i]: species for i in places}
    species_of |= {species: species for species in structure.members}

    by_species: dict[str, str] = {}
    for label in labels:
        if label not in species_of:
            raise unknown_name_error("species or state in extinction_threshold", label, species_of)
        species = species_of[label]
        if species in by_species:
            raise ValueError(
                f"extinction_threshold has two levels for {species}: on {by_species[species]} "
                f"and on {label}. Make one call for each."
            )
        by_species[species] = label
    return by_species


def watched_stages(structure: ModelStructure, argument: object) -> tuple[str, ...]:
    """Return the stages that `extinction_threshold` names in the place of their species' totals."""
    labels = labels_by_species(structure, labels_of(argument) or ())
    return tuple(
        labels[species]
        for species, places in structure.members.items()
        if labels.get(species, species) != species and len(places) > 1
    )


def _entries_by_species(structure: ModelStructure, argument: object) -> list[object]:
    """Return what `extinction_threshold` gives for each species, or None where it gives nothing."""
    labels = labels_of(argument)
    if labels is None:
        return [argument for _ in structure.members]

    label_of = labels_by_species(structure, labels)
    entries = argument.values() if isinstance(argument, Mapping) else np.asarray(argument)
    by_label = dict(zip(labels, entries, strict=True))
    for species, label in label_of.items():
        if label != species and by_label[label] is None:
            raise ValueError(
                f"extinction_threshold gives None for the stage {label}, but only a species' total "
                "has a default. Give a number, or leave the stage out."
            )
    return [by_label[label_of[name]] if name in label_of else None for name in structure.members]


def _checked_level(entry: object) -> np.ndarray | Array:
    level = real_array("extinction_threshold", entry)
    if np.ndim(level) or not (is_traced(level) or _LOWEST_GIVEN <= level <= _HIGHEST):
        raise ValueError(
            "extinction_threshold must be a number from 1e-30 to 1e30, or a dict of them by "
            f"species or by stage, but got {entry!r}."
        )
    return level


def thresholds_of(
    structure: ModelStructure, values: Values, u0: Sequence[ArrayLike], argument: object
) -> Thresholds:
    """Check the argument `extinction_threshold`, and complete it with defaults.

    The argument is None, one number for all species, or a dict or a pandas Series by species or
    by stage.
    """
    entries = _entries_by_species(structure, argument)
    are_default = [np.bool_(entry is None) for entry in entries]
    defaults = default_levels(structure, values, u0) if any(are_default) else []
    levels = [
        defaults[k] if entry is None else _checked_level(entry) for k, entry in enumerate(entries)
    ]
    return Thresholds(levels, are_default)
