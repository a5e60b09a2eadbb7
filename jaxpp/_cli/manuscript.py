r"""Find the model in a whole LaTeX manuscript.

A *candidate* is a display that holds differential equations, together with any that continue it.
Most papers have several: the model without noise, the model itself, and steps of the proofs. We
take the one that --label names; or the only one; or the only one that has exactly the user's
parameters. We always say which we took. In any other case we list them, and let the user choose.
"""

import re
import shlex
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import jaxpp as pp

from .._equations import latex_commands
from .._equations.macros import Token, tokens_of
from .._equations.translation import MissingParametersError
from .._equations.tree import MistakeError
from .._io.text_files import refuse_doubtful_characters
from .._model.display import displayed_parameters
from .._model.model import structure_of, values_of
from .latex_document import Formula, LatexDocument

ModelBuilder = Callable[[str], pp.Model]
"""Builds a model from the text of its equations, with the user's parameters and options."""

# To tell a differential equation, we strip a display of its spaces, braces and layout. There "÷"
# stands for \frac and "˙" for \dot, so that \frac{dx(t)}{dt} becomes ÷dx(t)dt.
_STRIPPED_COMMANDS = {
    **latex_commands.LETTERS,
    **dict.fromkeys(latex_commands.FRACTIONS, "÷"),
    **{command: "d" for command, sign in latex_commands.SIGNS.items() if "ⅆ" in sign},
    r"\dot": "˙",
    r"\prime": "'",
    "\\\\": ";",
}
_LAYOUT = re.compile(r"\\(?:begin|end|label|tag)\s*\{[^{}]*\}|&")
_NAME = r"[^\W\d_](?:_\w+?)?"  # x, x_1 or x_ij
_STATE = rf"({_NAME})(?:\(t\))?"
_LEFT_SIDES = [
    re.compile(pattern)
    for pattern in (
        rf"d(?!t){_STATE}=(?=.*dt)",  # dx = ... dt, and also d ln x
        rf"÷d{_STATE}dt=",
        rf"÷ddt{_STATE}=",
        rf"÷d{_STATE}{_NAME}(?:\(t\))?=(?=.*dt)",  # dx/x = ... dt
        rf"d{_STATE}/dt=",
        rf"˙{_STATE}=",
        rf"({_NAME})\^?'(?:\(t\))?=",
    )
]

# Between two displays of one system there is at most this.
_NO_PROSE = re.compile(r"(?:[\s,;]|\\noindent|and\b)*")
_OPENS_DEFINITIONS = re.compile(
    r"(?:[\s,]|\\noindent|\\end\{subequations\})*(?:where|with|in which|here)\b", re.IGNORECASE
)
_ENDS_SENTENCE = re.compile(r"\.\s|\\(?:sub)*section")
_DISPLAY_WITH_FULL_STOP = re.compile(r"(?<!\\right)\.\s*(?:\\end\{[\w*]+\}|\\\]|\$\$)$")
# A definition has a letter on its right side. A mere number, as in "where σ = 0", may belong to a
# special case, and is never taken from the text.
_DEFINITION = re.compile(r"=[^=]*[^\W\d_]")
_PLACE_IN_A_MESSAGE = re.compile(r"equations, line (\d+)")
_PREVIEW_LENGTH = 66
_COLUMNS_OF_AN_ARRAY = re.compile(r"(?<=\\begin\{array\})\s*\{[^{}]*\}")


class Reading(NamedTuple):
    """The model of a manuscript, with sentences that tell the user where it was found."""

    model: pp.Model
    explanation: str


def find_model(document: LatexDocument, labels: Sequence[str], build: ModelBuilder) -> Reading:
    """Build the model from the displays with these labels, or find it if there are none."""
    if labels:
        displays = [display for label in labels for display in _displays_named(document, label)]
        return _read(document, sorted(set(displays)), build)

    candidates = _candidates(document)
    if not candidates:
        raise ValueError(
            f"{document.path} has no display with a differential equation, such as dx = ... dt or "
            "dx/dt = .... If jaxpp has overlooked the model, name its display with --label."
        )
    if len(candidates) == 1:
        return _read(document, candidates[0], build)

    readings = {}
    for position, candidate in enumerate(candidates):
        try:
            readings[position] = _read(document, candidate, build)
        except ValueError:
            continue  # Its mistake is reported if the user picks it.
    # A display with no parameters at all fits by default, which is no sign that it is the model.
    if len(readings) == 1:
        ((position, reading),) = readings.items()
        if _has_own_parameters(reading.model):
            others = [*candidates[:position], *candidates[position + 1 :]]
            other_flags = ", ".join(_flags(document, other) for other in others)
            explanation = (
                f"{reading.explanation} No other display can be read with exactly your parameters. "
                f"The other differential equations are at {other_flags}."
            )
            return reading._replace(explanation=explanation)

    message = (
        f"{document.path} has differential equations in {len(candidates)} places. Say which is the "
        f"model, and repeat --label if it runs over several:\n{_listing(document, candidates)}"
    )
    if not readings:
        message += "\nNone can be read with the parameters given. With --label, jaxpp says why."
    raise ValueError(message)


def _has_own_parameters(model: pp.Model) -> bool:
    """Whether the equations name any parameter, as opposed to having all their numbers typed in."""
    return bool(displayed_parameters(structure_of(model), values_of(model)))


# Finding the candidates


def _stripped(document: LatexDocument, formula: Formula) -> str:
    """Reduce a formula to its letters and signs, with the author's macros written out."""

    def strip(tokens: Sequence[Token]) -> str:
        pieces = []
        for token in tokens:
            if token.text == "{":
                pieces.append(strip(token.inside))
            elif token.text in _STRIPPED_COMMANDS:
                pieces.append(_STRIPPED_COMMANDS[token.text][-1:])
            elif not token.text.startswith("\\"):
                pieces.append(token.text.strip())
        return "".join(pieces)

    # If the reader refuses one of the macros, the display is judged without them. It can then
    # still be listed, and the user hears of that macro on picking it.
    for text in (document.excerpt([formula]), document.text[formula.start : formula.end]):
        try:
            return strip(tokens_of(_LAYOUT.sub(" ", text)))
        except MistakeError:
            continue
    return ""


def _states_of(document: LatexDocument, display: Formula) -> set[str]:
    """Return the names that have a differential equation in this display."""
    stripped = _stripped(document, display)
    return {state for pattern in _LEFT_SIDES for state in pattern.findall(stripped)}


def _candidates(document: LatexDocument) -> list[list[Formula]]:
    """Gather the displays of differential equations into systems."""
    candidates: list[list[Formula]] = []
    states_so_far: set[str] = set()  # those of the last candidate
    for display in document.formulas:
        states = _states_of(document, display) if display.is_display else set()
        if not states:
            continue
        are_new_states = states.isdisjoint(states_so_far)
        if candidates and are_new_states and _continues(document, candidates[-1][-1], display):
            candidates[-1].append(display)
            states_so_far |= states
        else:
            candidates.append([display])
            states_so_far = states
    return candidates


def _continues(document: LatexDocument, previous: Formula, display: Formula) -> bool:
    """Whether two displays have nothing between them, or share the label of their subequations."""
    is_adjacent = _NO_PROSE.fullmatch(document.text, previous.end, display.start) is not None
    return is_adjacent or not set(previous.labels).isdisjoint(display.labels)


# Naming them


def _place_label(document: LatexDocument, display: Formula) -> str:
    """Name a display by its first line, as line:42 in the main file or model.tex:42 in another."""
    path, number, _ = document.origin_of(display)
    return f"line:{number}" if path == document.path else f"{path.name}:{number}"


def _displays_named(document: LatexDocument, label: str) -> list[Formula]:
    displays = [
        formula
        for formula in document.formulas
        if formula.is_display and label in (*formula.labels, _place_label(document, formula))
    ]
    if displays:
        return displays
    message = f"{document.path} has no display with the label {label!r}."
    if candidates := _candidates(document):
        message += f" These hold differential equations:\n{_listing(document, candidates)}"
    raise ValueError(message)


def _flags(document: LatexDocument, displays: Sequence[Formula]) -> str:
    """Return the flags that pick these displays."""
    # The last label of a display in subequations is that of the whole system.
    labels = [
        display.labels[-1] if display.labels else _place_label(document, display)
        for display in displays
    ]
    return " ".join(f"--label {shlex.quote(label)}" for label in dict.fromkeys(labels))


def _place(document: LatexDocument, formula: Formula) -> str:
    path, number, _ = document.origin_of(formula)
    return f"line {number} of {path.name}"


def _listing(document: LatexDocument, candidates: Sequence[Sequence[Formula]]) -> str:
    """Show each candidate's flags and place, above the start of its text."""
    lines = []
    for candidate in candidates:
        first = candidate[0]
        text = document.text[first.start : first.end]
        preview = " ".join(_LAYOUT.sub(" ", _COLUMNS_OF_AN_ARRAY.sub(" ", text)).split())
        # A formula may have no space at which to break it.
        if len(preview) > _PREVIEW_LENGTH:
            preview = preview[:_PREVIEW_LENGTH].rstrip() + " ..."
        lines.append(f"  {_flags(document, candidate)}  ({_place(document, first)})")
        lines.append(f"      {preview}")
    return "\n".join(lines)


# Reading one of them


def _read(document: LatexDocument, displays: Sequence[Formula], build: ModelBuilder) -> Reading:
    """Build the model of these displays, with the definitions that it needs from after them."""
    definitions = _needed_definitions(document, displays, build)
    equations = document.excerpt([*displays, *definitions])

    def in_the_file(place: re.Match[str]) -> str:
        path, number, _ = document.origin(int(place[1]))
        return f"{path}, line {number}"

    try:
        is_unicode = document.origin_of(displays[0]).is_unicode
        refuse_doubtful_characters(Path("equations"), equations, is_unicode)
        model = build(equations)
    except ValueError as error:
        message, has_place = _PLACE_IN_A_MESSAGE.subn(in_the_file, str(error), count=1)
        if not has_place:
            message = f"In the model at {_place(document, displays[0])}: {message}"
        raise ValueError(message) from None

    explanation = f"The model is the one at {_place(document, displays[0])}"
    explanation += f" ({_flags(document, displays)})."
    for definition in definitions:
        explanation += f" It uses a definition from {_place(document, definition)}."
    return Reading(model, explanation)


def _definitions_after(document: LatexDocument, display: Formula) -> list[Formula]:
    """List the formulas like f(x) = ... in a sentence that goes on with "where" after a display."""
    if not _OPENS_DEFINITIONS.match(document.text, display.end):
        return []
    definitions = []
    previous = display
    for formula in document.formulas[document.formulas.index(display) + 1 :]:
        if _ENDS_SENTENCE.search(document.text, previous.end, formula.start):
            break
        if _DEFINITION.search(_stripped(document, formula)):
            definitions.append(formula)
        if _DISPLAY_WITH_FULL_STOP.search(document.text[formula.start : formula.end]):
            break
        previous = formula
    return definitions


def _needed_definitions(
    document: LatexDocument, displays: Sequence[Formula], build: ModelBuilder
) -> list[Formula]:
    """Pick the definitions that supply a name which is neither in the displays nor a parameter."""

    def missing_names(definitions: Sequence[Formula]) -> set[str] | None:
        """Return None if the text cannot be read, as with the usual Ñ(dt, du) = N(dt, du) - ...."""
        try:
            build(document.excerpt([*displays, *definitions]))
        except MissingParametersError as error:
            return set(error.names)
        except ValueError as error:
            if _PLACE_IN_A_MESSAGE.match(str(error)):
                return None
        return set()

    unused = [
        definition
        for display in displays
        for definition in _definitions_after(document, display)
        if definition not in displays
    ]
    needed: list[Formula] = []
    missing = missing_names(needed) if unused else None
    while missing:
        # A definition may bring in a new name, which another of them then supplies.
        for definition in unused:
            still_missing = missing_names([*needed, definition])
            if still_missing is not None and missing - still_missing:
                unused.remove(definition)
                needed.append(definition)
                missing = still_missing
                break
        else:
            break
    return needed
