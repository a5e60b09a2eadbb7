"""Compare a number, a statement or an outcome that a paper prints with the computed one."""

from collections.abc import Mapping, Sequence

import numpy as np
from jax.typing import ArrayLike

from .._studies.verdict import Verdict, verdict
from .._text import format_values, plus_minus
from .paper import Claim, Preset

NOT_PRINTED = "not printed"
ALL_PERSIST = {"prey": "persists", "predator": "persists"}
ALL_DIE = {"prey": "dies out", "predator": "dies out"}

# A number that is off by less than this fraction "nearly" agrees, as after rounding along the way.
_NEARLY = 1e-3
# With so many paths, the chance of a fate has a standard error of at most 0.022.
_VERDICT_PATHS = 512


def _unit_of_last_digit(number: str) -> float:
    _, _, decimals = number.partition(".")
    return 10.0 ** -len(decimals)


def compare_numbers(what: str, printed: str, computed: ArrayLike | Sequence) -> Claim:
    """Compare numbers, which agree if they differ by at most a unit in the last printed digit.

    Args:
        what: Their name.
        printed: The paper's digits, with ", " between several numbers.
        computed: As many numbers.
    """
    entries = printed.split(", ")
    printed_values = np.array(entries, float)
    differences = abs(printed_values - np.asarray(computed, float))
    if np.all(differences <= [_unit_of_last_digit(entry) for entry in entries]):
        agrees = "yes"
    elif np.all(differences < _NEARLY * abs(printed_values)):
        agrees = "nearly"
    else:
        agrees = "no"
    return Claim(what, printed, format_values(computed), agrees)


def compare_statement(what: str, printed: str, computed: str, is_true: ArrayLike) -> Claim:
    """Set a paper's statement beside the evidence, and say whether it is true."""
    return Claim(what, printed, computed, "yes" if is_true else "no")


def _fate_in_words(species: str, fate: Verdict, t1: float) -> str:
    evidence = [f"invasion rate {plus_minus(fate.invasion_rate, fate.invasion_rate_se)}"]
    if fate.outcome in ("depends on chance", "grows without bound"):
        for ending in ("lost", "escaped"):
            if fate.probabilities[ending]:
                chance = plus_minus(fate.probabilities[ending], fate.probabilities_se[ending])
                evidence.append(f"{ending} by t = {t1:g}: {chance}")
    return f"{species} {fate.outcome} ({', '.join(evidence)})"


def compare_fates(what: str, printed: str, preset: Preset, claimed: Mapping[str, str]) -> Claim:
    """Compare the fates that a paper claims with those of `verdict`.

    Args:
        what: The figure or the theorem.
        printed: The claim in words.
        preset: The model, and the start, horizon and step from which the verdict is reached.
        claimed: The outcome for each species of which the paper speaks.
    """
    verdicts = verdict(preset.model, preset.u0, t1=preset.t1, dt=preset.dt, paths=_VERDICT_PATHS)
    computed = "; ".join(_fate_in_words(name, fate, preset.t1) for name, fate in verdicts.items())
    is_true = all(verdicts[name].outcome == outcome for name, outcome in claimed.items())
    return compare_statement(what, printed, computed, is_true)
