"""Name the terms of a model that can take a density below 0."""

from collections import Counter

import numpy as np
from numpy.typing import ArrayLike

from .._equations.typed import Typed
from .._forcings.columns import Edge
from .._forcings.general import General
from .form import Form


def _losses(form: Form) -> list[str]:
    """The parts of the drift that can do so."""
    named = list(form.forcing(Typed).losses)
    return named or ["the delayed loss in inflow"] * form.rates.has_delayed_loss


def negative_terms(form: Form) -> str:
    """A sentence that lists those terms; empty if there are none."""
    general = form.forcing(General)
    noises = [
        y for x in general.noises for y, z in zip(x.labels, x.edges, strict=True) if z is Edge.OPEN
    ]
    jumps = [
        y
        for x in general.sizes
        for y, z in zip(x.labels, x.edges, strict=True)
        if z is not Edge.ABSENT
    ]
    terms = "; ".join([*noises, *jumps, *_losses(form)])
    return terms and f"These terms can take a density below 0: {terms}."


def negative_counts(form: Form, causes: ArrayLike) -> str:
    """A sentence on how many paths each term took below 0, from their `Outcome.cause`."""
    names = [" or ".join(_losses(form)) or "the drift", *form.declared("crossings")]
    counts = Counter(np.ravel(causes).tolist()).most_common()
    return f"Below 0 went: {'; '.join(f'{count} by {names[k]}' for k, count in counts)}."
