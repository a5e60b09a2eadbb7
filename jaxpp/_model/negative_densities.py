"""Sentences that tell the user which terms of a model can take a density below 0.

Growth per head and proportional noise never do so. Three kinds of term can: a noise that does not
vanish with the density, a jump that takes more than is there, and a loss that reads the past.
A path on which that happens fails, and these sentences go into the warning.
"""

from collections import Counter

import numpy as np
from numpy.typing import ArrayLike

from .._terms.columns import NearZero
from .._terms.general import GeneralTerms
from .structure import ModelStructure

_NEGATIVE_RATE = (
    "A path also fails where the rate of a jump is below 0. To stop the jumps there, write that "
    "rate as max(rate, 0), or give its coloured noise log=True."
)


def negative_terms(structure: ModelStructure) -> str:
    """List the terms that can take a density below 0. The text is empty if there are none."""
    terms = [*_noises(structure), *_jumps(structure), *_delayed_losses(structure)]
    sentences = []
    if terms:
        sentences.append(f"These terms can take a density below 0: {'; '.join(terms)}.")
    if structure.has_varying_jump_rates:
        sentences.append(_NEGATIVE_RATE)
    return " ".join(sentences)


def negative_counts(structure: ModelStructure, causes: ArrayLike) -> str:
    """Say how many paths each term took below 0.

    Args:
        structure: The model's structure.
        causes: For each failed path, the number of the term that made it fail: 0 for the drift,
            and from 1 on the terms that the forcings list as their `crossings`.
    """
    drift = " or ".join(_delayed_losses(structure)) or "the drift"
    terms = [drift, *structure.declared("crossings")]
    counts = Counter(np.ravel(causes).tolist()).most_common()
    listed = "; ".join(f"{count} by {terms[cause]}" for cause, count in counts)
    sentence = f"The number of paths taken below 0 was {listed}."

    varying_jumps = structure.forcing(GeneralTerms).varying
    if varying_jumps and any(terms[cause] in varying_jumps.labels for cause, _ in counts):
        return f"{sentence} {_NEGATIVE_RATE}"
    return sentence


def _noises(structure: ModelStructure) -> list[str]:
    """Name the noises that go on acting as a density nears 0."""
    return [
        noise.labels[state]
        for noise in structure.forcing(GeneralTerms).noises
        for state in noise.moved_states
        if noise.near_zero[state] is NearZero.OPEN and state not in structure.counters
    ]


def _jumps(structure: ModelStructure) -> list[str]:
    """Name the jumps of any size, but for those whose rate vanishes before they can overshoot."""
    labels = []
    for process in structure.jump_processes:
        for state, label in process.negative_terms.items():
            if state not in structure.counters:
                labels.append(label)
    return labels


def _delayed_losses(structure: ModelStructure) -> list[str]:
    if structure.source and structure.source.delayed_losses:
        return list(structure.source.delayed_losses)
    return ["the delayed loss in inflow"] if structure.rates.has_delayed_loss else []
