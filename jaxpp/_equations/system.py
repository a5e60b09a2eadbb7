"""Read a whole text into a `System`: for each state, the factor of each differential.

    f(x) = a x/(1 + x)
    dx = (r x − f(x)) dt + σ x dB₁ + γ x dÑ

gives {"x": {"t": r x − a x/(1 + x), "B1": σ x, "Ñ": γ x}}, where each factor is an expression tree.
A differential is named by what follows its d. Those of Poisson processes start with N, or with Ñ
if they are compensated, and the rest of the name is the process's *label*.
"""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

from .._model.spellings import name_key
from .._spelling import GREEK
from .differentials import marks_of, with_d_joined, with_white_noise
from .families import Families
from .grammar import Word, outside_brackets, word_at
from .left_sides import LeftSide, normal_spelling, read_left_side
from .lost_signs import refuse_lost_signs
from .names import Names
from .printing import Printer
from .reading import Declaration, Definition, Reader, meaning_of_definition
from .size_functions import with_size_functions_renamed
from .source import Source
from .statements import Statement, read_statements
from .tree import (
    MOST_NODES,
    Leaf,
    MistakeError,
    Node,
    UserFunction,
    negative,
    number,
    product,
    total,
)
from .vocabulary import Differentials, Vocabulary

MOST_STATES = 200
"""A larger model is better written as a function of arrays."""
_MOST_SKIPPED_EQUATIONS = 9  # that have other mistakes, while we list the missing names
_LONGEST_QUOTE = 80  # characters of a term in a message
_WORDS_IN_START_NAME = 5  # enough for x^{0}, or for φ(0)

_CHANGE_OF_STATE = re.compile(r"[dΔ∆] ?(?P<state>[^\W\d_].*)")  # dx or Δx
_NAME_OF_START = re.compile(r"[\w{}]+(\(0\))?")  # x_0 or φ(0)
# These two search the keys of a text's words, which are joined by spaces.
_RAISED_LABEL = re.compile(r"(N(?:tilde)?) \^ (?:⟮ )?(\w+)(?: ⟯)?")  # N ^ 1
_POISSON_PROCESS = re.compile(r"dN(?P<differential>\d*)\b|N(?P<measure>\w*) \( dt")

Terms = dict[str, Node]
"""The right side of one equation: the factor of dt under "t", of dB₁ under "B1", and so on."""


class System(NamedTuple):
    """A text as it was understood.

    Attributes:
        equations: The right side for each variable, in the order of the text.
        delays: The expression of each delay, by the name under which "past" leaves refer to it.
        starts: The values at t = 0 that the text gives.
        logs: The variables whose equation is that of their logarithm.
        sizes: The parameters that have set the size of a family or of a sum.
        definitions: What the text defines. The equations have these written out.
        jump_rates: The rates of jumps that the text defines, by label: "1" for dN₁, "" for dN.
    """

    equations: dict[str, Terms]
    delays: dict[str, Node]
    starts: dict[str, Node]
    logs: frozenset[str]
    sizes: frozenset[str]
    definitions: tuple[Definition, ...]
    jump_rates: dict[str, Node]


class MissingNamesError(MistakeError):
    """The text uses `names` that are neither in `params` nor defined."""

    names: Collection[str] = ()


def is_jump(differential: str) -> bool:
    return differential.startswith(("N", "Ñ"))


def is_compensated(differential: str) -> bool:
    return differential.startswith("Ñ")


def label_of(differential: str) -> str:
    """Return "1" for "N1" or "Ñ1". Differentials with one label belong to one Poisson process."""
    return differential[1:]


def read_system(
    source: Source,
    params: Mapping[str, float],
    states: Sequence[str],
    functions: Mapping[str, Callable[..., Any]],
    has_regimes: bool,
) -> System:
    """Read a text.

    Args:
        source: The text.
        params: The value of each parameter.
        states: The states as the user's `species` spells them; empty if there is no such argument.
        functions: The user's Python functions, by name.
        has_regimes: Whether a coefficient may be printed as r(ξ(t)).
    """
    known = Names.of_params(params)
    for name, function in functions.items():
        known.add(name, Leaf("user_function", UserFunction(name, function)))

    statements, sizes = _written_out_statements(source, params, known)
    declared_equations, declared_definitions = _declare(statements, known, states)
    right_words = [word for statement in statements for word in statement.right]

    vocabulary = Vocabulary.of(source, known, params, has_regimes)
    for declaration in (*declared_equations.values(), *declared_definitions.values()):
        _note_typeface(declaration, vocabulary)
    vocabulary.missing.marks.update(marks_of(right_words))
    vocabulary.of_time.update(_printed_with_time(right_words))

    reader = Reader(vocabulary, declared_definitions)
    equations = _read_equations(reader, declared_equations)
    jump_rates = _read_jump_rates(reader, equations)
    start_statements = [statement for statement in statements if statement.is_start]
    start_statements += _starts_among_unused(reader, declared_definitions, declared_equations)
    starts = _read_starts(reader, start_statements)
    if vocabulary.missing.names:
        raise _missing_names_error(vocabulary, params, right_words)
    vocabulary.constants.refuse_unused()

    # A delay that was met only in a discarded argument of a definition is no part of the model.
    trees = [tree for terms in (*equations.values(), jump_rates) for tree in terms.values()]
    used_delays = {delay for tree in trees for _, delay in tree.symbols("past")}
    logs = [name for name, declared in declared_equations.items() if declared.left_side.is_log]
    return System(
        equations=equations,
        delays={name: delay for name, delay in reader.delays.items() if name in used_delays},
        starts=starts,
        logs=frozenset(logs),
        sizes=sizes,
        definitions=tuple(reader.definitions.values()),
        jump_rates=jump_rates,
    )


# The statements, and the names that they declare


def _written_out_statements(
    source: Source, params: Mapping[str, float], known: Names
) -> tuple[list[Statement], frozenset[str]]:
    """Return the statements with no index left, and the parameters that have set their number."""
    printed, ranges = read_statements(source, is_declared=lambda name: bool(known.get(name)))
    for statement in printed:
        refuse_lost_signs(statement.right, source)
    families = Families(params, ranges)
    statements = [
        statement._replace(right=with_d_joined(statement.right, known, source.is_latex))
        for statement in families.written_out(printed)
    ]
    return with_size_functions_renamed(statements, known), frozenset(families.sizes)


def _declare(
    statements: Sequence[Statement], known: Names, states: Sequence[str]
) -> tuple[dict[str, Declaration], dict[str, Declaration]]:
    """Add the text's names to `known`. Return its equations by state, and definitions by key."""
    users_spellings = {name_key(state): state for state in states}
    equations = {}
    definitions = {}
    for declaration in _declarations(statements, known, states):
        left_side = declaration.left_side
        key = name_key(left_side.name)
        _refuse_taken_name(left_side, known)
        if left_side.kind == "definition":
            known.add(left_side.name, meaning_of_definition(left_side))
            definitions[key] = declaration
        else:
            state = users_spellings.get(key, left_side.name)
            known.add(left_side.name, Leaf("state", state))
            equations[state] = declaration
        if len(equations) > MOST_STATES:
            raise MistakeError(
                left_side.at, f"the limit is {MOST_STATES} states. Use arrays in a Model."
            )
    if not equations:
        raise MistakeError(0, "no state has an equation. Write dx = (...) dt, or dx/dt = (...).")
    return equations, definitions


def _declarations(
    statements: Sequence[Statement], known: Names, states: Sequence[str]
) -> list[Declaration]:
    """Read the left sides, in two passes: dV = −dU is an equation once U is known as a state."""
    with_species = known.shadowed(
        {state: Leaf("state", state) for state in states if not known.get(state)}
    )
    first_pass = [
        Declaration(read_left_side(statement, with_species), statement)
        for statement in statements
        if not statement.is_start
    ]
    sure_states = [left.name for left, _ in first_pass if left.kind != "definition"]
    with_states = known.shadowed({state: Leaf("state", state) for state in sure_states})

    declarations = []
    for left_side, statement in first_pass:
        # If V has an equation already, then dV can only be a name.
        if left_side.kind == "definition" and left_side.name[1:] not in sure_states:
            left_side = read_left_side(statement, with_states)
        declarations.append(Declaration(left_side, statement))
    return declarations


def _refuse_taken_name(left_side: LeftSide, known: Names) -> None:
    kind = known.kind(left_side.name)
    if kind or name_key(left_side.name) in ("t", "dt"):
        status = {"param": "in params", "state": "a state"}.get(kind or "", "taken")
        raise MistakeError(
            left_side.at,
            f"{left_side.name} is {status} already. If these are two things, rename one. If they "
            "are one, give it only once.",
        )


def _note_typeface(declaration: Declaration, vocabulary: Vocabulary) -> None:
    """Note the typeface in which a left side prints its name, to compare it with the uses."""
    name = declaration.left_side.name
    with_name = [
        word
        for word in declaration.statement.left
        if name_key(name) in name_key(normal_spelling([word]))
    ]
    meaning = vocabulary.known.get(name)
    if meaning and with_name:
        vocabulary.appearances.check(meaning, with_name[0])


def _printed_with_time(words: Sequence[Word]) -> set[str]:
    """Return the keys of the words that are followed by (t)."""
    texts = [word.text for word in words]
    return {
        name_key(text) for k, text in enumerate(texts) if texts[k + 1 : k + 4] == ["(", "t", ")"]
    }


# The equations


def _read_equations(reader: Reader, declarations: Mapping[str, Declaration]) -> dict[str, Terms]:
    equations: dict[str, Terms] = {}
    node_count = 0
    skipped = 0
    for state, declaration in declarations.items():
        try:
            equations[state] = _read_equation(reader, state, declaration, equations)
        except MistakeError:
            # A missing name may have caused the mistake. We read on, so that one message can list
            # all the missing names.
            if not reader.vocabulary.missing.names or skipped >= _MOST_SKIPPED_EQUATIONS:
                raise
            skipped += 1
            continue
        node_count += sum(factor.size for factor in equations[state].values())
        if node_count > MOST_NODES:
            raise MistakeError(
                declaration.left_side.at, f"written out, the limit is {MOST_NODES:,} symbols."
            )
    return equations


def _read_equation(
    reader: Reader, state: str, declaration: Declaration, earlier: Mapping[str, Terms]
) -> Terms:
    """Read the equation of one state. It may use the differentials of `earlier` states."""
    left_side = declaration.left_side
    words = declaration.statement.right
    is_derivative = left_side.kind == "derivative"
    if is_derivative:
        words = with_white_noise(words, reader.vocabulary.known)
        _refuse_dt_in_derivative(words, reader.vocabulary)
    allowed = Differentials.UPRIGHT if is_derivative else Differentials.ALL
    right_side = reader.expression(words, reader.vocabulary.within({}, allowed))
    if left_side.is_per_head:
        right_side = product([Node("state", left_side.at, state), right_side])

    terms = _by_differential(right_side)
    if is_derivative and "t" in terms:
        raise MistakeError(terms["t"].at, "a rate has no dt. Drop it, or write dx = on the left.")
    if not is_derivative and None in terms:
        quoted = Printer(reader.delays)(terms[None])[:_LONGEST_QUOTE]
        raise MistakeError(
            terms[None].at,
            f"the term {quoted} has no dt, dB or dN. If it is drift, put all of the drift in one "
            "bracket before dt. If it is noise, write its differential as dB, or as dN for jumps.",
        )

    # The differential of another state, as in dV = −a dU, stands for that state's right side.
    for differential in [name for name in terms if isinstance(name, tuple)]:
        _, other_state = differential
        coefficient = terms.pop(differential)
        if other_state not in earlier:
            raise MistakeError(coefficient.at, f"d{other_state} must have its own equation first.")
        for name, factor in earlier[other_state].items():
            terms[name] = total([terms.get(name), product([coefficient, factor])])
    # In an equation for dx/dt, the terms with no differential are the drift.
    return {name or "t": factor for name, factor in terms.items()}


def _by_differential(node: Node) -> dict[Any, Node]:
    """Collect the factor of each differential. The terms that have none are under None."""
    if node.kind == "diff":
        return {node.value: number(1, node.at)}
    if not node.symbols("diff"):
        return {None: node}
    if node.kind == "neg":
        return {name: negative(factor) for name, factor in _by_differential(node.args[0]).items()}
    if node.kind == "add":
        parts = [_by_differential(term) for term in node.args]
        names = dict.fromkeys(name for part in parts for name in part)
        return {name: total(part.get(name) for part in parts) for name in names}

    with_differential = [k for k, arg in enumerate(node.args) if arg.symbols("diff")]
    if node.kind != "mul" or len(with_differential) > 1:
        raise MistakeError(
            node.args[with_differential[-1]].at,
            "a term takes one dt, dB or dN, as a factor. Is a + missing? Write d*t for d times t.",
        )
    (k,) = with_differential
    return {
        name: product([*node.args[:k], factor, *node.args[k + 1 :]])
        for name, factor in _by_differential(node.args[k]).items()
    }


def _refuse_dt_in_derivative(words: Sequence[Word], vocabulary: Vocabulary) -> None:
    """Refuse dx/dt = (...) dt if d is a parameter, since that dt would pass for a product."""
    if not vocabulary.known.get("d"):
        return
    # The dt of an integral over marks is in brackets, and that of dB/dt is gone by now.
    for k in outside_brackets(words):
        if words[k].text == "dt" and word_at(words, k - 1).type in ("CLOSE", "NAME", "RAISED"):
            vocabulary.edition.refuse(
                words[k].at,
                "dt may be the differential or d times t. For the differential write dx = on the "
                "left, and for the product write d*t.",
            )


def _read_jump_rates(reader: Reader, equations: Mapping[str, Terms]) -> dict[str, Node]:
    """Read the rate of each Poisson process that has a definition, such as jump_rate1 = b n."""
    known = reader.vocabulary.known
    offsets = {
        label_of(differential): factor.at
        for terms in equations.values()
        for differential, factor in terms.items()
        if is_jump(differential)
    }
    rates = {}
    for label, at in offsets.items():
        candidates = [f"jump_rate{label}", "jump_rate"]
        if list(offsets) == [""]:  # a lone dN is also the first process
            candidates.append("jump_rate1")
        name = next(filter(known.get, candidates), None)
        if name is None or known.kind(name) == "param":
            continue
        if known.kind(name) == "user_function":
            raise MistakeError(
                at,
                f"params has a function as {name}, and its arguments are unknown. Name it f, say, "
                f"and add a line such as {name} = f(t).",
            )
        rates[label] = reader.expression([Word("NAME", name, at)], reader.vocabulary)
    return rates


# Starts, and what is left over


def _starts_among_unused(
    reader: Reader, definitions: Mapping[str, Declaration], states: Collection[str]
) -> list[Statement]:
    """Take an unused definition such as X_0 = 1 for the start of X. Refuse any other."""
    starts = []
    for key, (left_side, statement) in definitions.items():
        if key in reader.definitions:
            continue
        state = next((state for state in states if name_key(state + "0") == key), None)
        if state:
            name = Word("NAME", state, left_side.at)
            starts.append(Statement([name], statement.right, is_start=True))
        elif not reader.vocabulary.missing.names:
            reader.vocabulary.constants.refuse_unused()
            raise _unused_definition_error(left_side, statement)
    return starts


def _unused_definition_error(left_side: LeftSide, statement: Statement) -> MistakeError:
    """A definition that nothing reads is often an equation that was mistyped."""
    left = normal_spelling(statement.left)
    change = _CHANGE_OF_STATE.fullmatch(left)
    if change and left not in GREEK.values():  # delta is not d of "elta"
        state = change["state"]
        return MistakeError(
            left_side.at,
            f"this line has no dt, so it may be the equation of {state}, or define a name {left} "
            f"that is never used. For the equation write d{state} = (...) dt, or d{state}/dt = "
            "(...). For a definition, use it in an equation.",
        )
    name = left_side.name
    return MistakeError(
        left_side.at,
        f"{name} is defined, but never used. Look for a term that should read it. If this "
        f"line gives a rate of change, write d{name}/dt on the left. To average a quantity "
        "that no equation reads, give its right-hand side as average=.",
    )


def _read_starts(reader: Reader, statements: Sequence[Statement]) -> dict[str, Node]:
    known = reader.vocabulary.known
    starts = {}
    for statement in statements:
        name = normal_spelling(statement.left)
        state = known.state(name)
        if state is None or state in starts:
            raise MistakeError(
                statement.left[0].at,
                f"{name} has no equation, or has two starts. Give it one of each.",
            )
        if _only_names_the_start(statement.right, known):
            continue
        value = reader.expression(statement.right, reader.vocabulary)
        if value.symbols("state", "past", "time", "lagged"):
            raise MistakeError(value.at, "a start must be a number, or be made of parameters.")
        starts[state] = value
    return starts


def _only_names_the_start(right: Sequence[Word], known: Names) -> bool:
    """Test for the x₀ of x(0) = x₀, where x₀ has no value. Such a statement says nothing."""
    if right[0].type != "NAME" or len(right) > _WORDS_IN_START_NAME:
        return False
    spelling = normal_spelling(right)
    is_declared = known.get(spelling) or known.get(right[0].text)
    return bool(_NAME_OF_START.fullmatch(spelling)) and not is_declared


def _missing_names_error(
    vocabulary: Vocabulary, params: Collection[str], words: Sequence[Word]
) -> MissingNamesError:
    known = vocabulary.known
    # If N is a state, then dN is more likely its change than a jump.
    rates = [] if known.state("N") else _missing_jump_rates(words, known)
    mistake = vocabulary.missing.mistake(known, params, rates)
    error = MissingNamesError(mistake.at, str(mistake))
    error.names = list(vocabulary.missing.names)
    return error


def _missing_jump_rates(words: Sequence[Word], known: Names) -> list[str]:
    """Guess from the words which rates of jumps are needed, since some equations may be unread."""
    if known.get("jump_rate"):
        return []
    text = " ".join(name_key(word.text) for word in words)
    text = _RAISED_LABEL.sub(r"\1\2", text).replace("tilde", "")
    labels = {
        match["differential"] or match["measure"] or "" for match in _POISSON_PROCESS.finditer(text)
    }
    names = ["jump_rate"] if len(labels) == 1 else [f"jump_rate{label}" for label in sorted(labels)]
    return [name for name in names if not known.get(name)]
