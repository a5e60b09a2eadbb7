"""Turn the names of states, parameters and variables into the labels of a plot."""

import json
import re
from typing import TYPE_CHECKING

from .._spelling import printed_name, stem_and_subscript

if TYPE_CHECKING:
    from xarray import Dataset


def literal(text: object) -> str:
    """Escape a user's name, so that Matplotlib shows it as it is.

    Matplotlib typesets text between dollar signs as mathematics, and leaves a label that begins
    with an underscore out of the legend.
    """
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def symbol(name: object) -> str:
    """Return the label of a parameter, such as σ₁ for sigma1."""
    return "jump rate λ" if name == "jump_rate" else literal(printed_name(str(name)))


def state_symbol(name: str) -> str:
    """Typeset a state as a paper would, such as x₁(t) in italics. A word stays upright."""
    stem, subscript = stem_and_subscript(name)
    is_one_letter = len(stem) == 1 and stem.isalpha()
    if not (is_one_letter and re.fullmatch(r"[A-Za-z0-9]*", subscript)):
        return literal(name)
    return f"${stem}_{{{subscript}}}(t)$" if subscript else f"${stem}(t)$"


def in_words(variable: str) -> str:
    """Spell out the name of a variable: "invasion rate, standard error" for invasion_rate_se."""
    return literal(re.sub("_se$", ", standard error", variable).replace("_", " "))


def with_note(label: str, note: str) -> str:
    """Add a note in brackets, if there is one."""
    return f"{label} ({note})" if note else label


def is_of_long_run(result: "Dataset") -> bool:
    """Tell whether a result is of the long run, with 95% errors, and not of a finite window.

    Only such results have the variable "outcome", which says whether each number was reached.
    """
    return "outcome" in result


def quantity_label(result: "Dataset", variable: str) -> str:
    """Say what a result's variable holds, and for an average, over which time it was taken."""
    # The variable "value" holds whatever the user asked for, which the attribute "of" names.
    name = str(result.attrs.get("of", variable)) if variable == "value" else variable
    if result.attrs.get("kind") == "threshold" and variable == "value":
        return f"critical {symbol(result.attrs['parameter'])}"

    if is_of_long_run(result) and variable in ("value", "time_average"):
        if name == "time_average":
            return "long-run average"
        return f"long-run average of {literal(name)}"
    if name in ("time_average", "second_moment") and "settings" in result.attrs:
        run = json.loads(result.attrs["settings"])["run"]
        return f"{in_words(name)} over [{run['burn_in'] or 0:g}, {run['t1']:g}]"
    return in_words(name)
