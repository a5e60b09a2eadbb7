"""Name the terms of a model that can take a density below 0."""

from collections import Counter

import numpy as np
from numpy.typing import ArrayLike

from .._equations.typed import Typed
from .._terms.columns import NearZero
from .._terms.general import GeneralTerms
from .structure import ModelStructure

_NEGATIVE_RATE = (
    "A path also fails where the rate of a jump is below 0. To stop the jumps there, write that "
    "rate as max(rate, 0), or give its coloured noise log=True."
)


def _losses(structure: ModelStructure) -> list[str]:
    """The parts of the drift that can do so."""
    named = list(structure.forcing(Typed).losses)
    return named or ["the delayed loss in inflow"] * structure.rates.has_delayed_loss


def negative_terms(structure: ModelStructure) -> str:
    """A sentence that lists those terms; empty if there are none."""
    general = structure.forcing(GeneralTerms)
    noises = [
        noise.labels[i]
        for noise in general.noises
        for i in noise.moved_states
        if noise.near_zero[i] is NearZero.OPEN and i not in structure.counters
    ]
    jumps = [
        size.labels[i]
        for k, size in enumerate(general.sizes)
        for i in size.moved_states
        if i not in structure.counters
        and not (general.varying and general.varying.stops_at_zero(k, i))
    ]
    terms = "; ".join([*noises, *jumps, *_losses(structure)])
    sentences = [f"These terms can take a density below 0: {terms}."] if terms else []
    if general.varying:
        sentences.append(_NEGATIVE_RATE)
    return " ".join(sentences)


def negative_counts(structure: ModelStructure, causes: ArrayLike) -> str:
    """A sentence on how many paths each term took below 0, from their `Outcome.cause`."""
    names = [" or ".join(_losses(structure)) or "the drift", *structure.declared("crossings")]
    counts = Counter(np.ravel(causes).tolist()).most_common()
    sentence = f"Below 0 went: {'; '.join(f'{count} by {names[k]}' for k, count in counts)}."
    jumps = structure.forcing(GeneralTerms).varying
    if jumps and any(names[k] in jumps.labels for k, _ in counts):
        return f"{sentence} {_NEGATIVE_RATE}"
    return sentence
