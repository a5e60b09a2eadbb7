"""A text to one expression for each state and each differential in its equation."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

from .._spelling import GREEK
from . import differentials, tree
from .families import Families
from .grammar import Word, outside_brackets
from .left_sides import Head, head, shape_of
from .lost_signs import refuse_lost_signs
from .names import Names, key
from .printing import Printer
from .reading import Definition, Reader
from .size_functions import with_size_functions_renamed
from .source import Source
from .statements import Statement, statements
from .tree import Given, MistakeError, Node, negative, number, product, total
from .vocabulary import Vocabulary

MOST_STATES = 200
Terms = dict[str, Node]
"""The factors of dt, dB1 and so on, by "t", "B1" and so on."""


class System(NamedTuple):
    equations: dict[str, Terms]  # by state
    delays: dict[str, Node]  # by the name of a parameter, or of one that the text implies
    starts: dict[str, Node]
    logs: frozenset[str]  # the states whose equation is that of their logarithm
    sizes: frozenset[str]  # the parameters that have set the size of a family or of a sum
    definitions: tuple[Definition, ...] = ()
    # The rates of jumps that the text itself gives, by the clock's number: "1" for dN₁, "" for dN.
    jump_rates: dict[str, Node] = {}


class LackingError(MistakeError):
    """The text needs parameters that were not given."""

    names: Collection[str] = ()


def is_clock(differential: str) -> bool:
    return differential[0] in "NÑ"


def _terms(x: Node) -> dict[str | None, Node]:
    """As a sum over differentials; None holds the terms that lack one."""
    if not x.named("diff") or x.kind == "diff":
        return {x.value: number(1, x.at)} if x.kind == "diff" else {None: x}
    if x.kind in ("add", "neg"):
        each = [_terms(y) for y in x.args]
        found = {name: total(y.get(name) for y in each) for part in each for name in part}
        return found if x.kind == "add" else {name: negative(y) for name, y in found.items()}
    places = [k for k, y in enumerate(x.args) if y.named("diff")]
    if x.kind != "mul" or len(places) > 1:
        raise MistakeError(
            x.args[places[-1]].at,
            "a term takes one dt, dB or dN, as a factor. Is a + missing? Write d*t for d times t.",
        )
    k = places[0]
    return {
        name: product([*x.args[:k], y, *x.args[k + 1 :]]) for name, y in _terms(x.args[k]).items()
    }


def _declared(
    found: Sequence[Statement], known: Names, states: Sequence[str]
) -> tuple[dict[str, tuple[Head, Statement]], dict[str, tuple[Head, Statement]]]:
    """The equations by state, and the definitions by key. Their names are added to `known`."""
    public = {key(x): x for x in states}
    heads = [
        head(x, known.shadowed({x: ("state", x) for x in states if not known.get(x)}))
        for x in found
    ]
    # dV = −dU is an equation, once U is known to be a state.
    sure = {x.name: ("state", x.name) for x in heads if x.kind != "definition"}
    heads = [
        head(y, known.shadowed(sure)) if x.kind == "definition" and x.name[1:] not in sure else x
        for x, y in zip(heads, found, strict=True)
    ]
    moving, definitions = {}, {}
    for top, statement in zip(heads, found, strict=True):
        if (kind := known.kind(top.name)) or key(top.name) in ("t", "dt"):
            other = {"param": "in params", "state": "a state"}.get(kind or "", "taken")
            raise MistakeError(
                top.at,
                f"{top.name} is {other} already. If these are two things, rename one. If they are "
                "one, give it only once.",
            )
        if top.kind == "definition":
            known.add(top.name, ("formula" if top.formals else "definition", key(top.name)))
            definitions[key(top.name)] = top, statement
        else:
            known.add(top.name, ("state", state := public.get(key(top.name), top.name)))
            moving[state] = top, statement
        if len(moving) > MOST_STATES:
            raise MistakeError(top.at, f"the limit is {MOST_STATES} states. Use arrays in a Model.")
    if not moving:
        raise MistakeError(0, "no state has an equation. Write dx = (...) dt, or dx/dt = (...).")
    return moving, definitions


def _refuse_dt_in_rate(words: Sequence[Word], vocabulary: Vocabulary) -> None:
    """Beside a parameter d, the dt of dx/dt = (...) dt would pass for a product."""
    if not vocabulary.known.get("d"):
        return
    # The dt of an integral over marks or of dB/dt is in brackets, or is gone by now.
    for k in outside_brackets(words):
        if words[k].text == "dt" and k and words[k - 1].type in ("CLOSE", "NAME", "RAISED"):
            vocabulary.edition.refuse(
                words[k].at,
                "dt may be the differential or d times t. For the differential write dx = on the "
                "left, and for the product write d*t.",
            )


def _unused(top: Head, statement: Statement) -> MistakeError:
    """The error for a definition that nothing reads. It may be an equation that was mistyped."""
    left = shape_of(statement.left)
    if left not in GREEK.values() and (change := re.fullmatch(r"[dΔ∆] ?([^\W\d_].*)", left)):
        state = change[1]
        return MistakeError(
            top.at,
            f"this line has no dt, so it may be the equation of {state}, or define a name {left} "
            f"that is never used. For the equation write d{state} = (...) dt, or d{state}/dt = "
            "(...). For a definition, use it in an equation.",
        )
    return MistakeError(
        top.at,
        f"{top.name} is defined, but never used. Look for a term that should read it. If this "
        f"line gives a rate of change, write d{top.name}/dt on the left. To average a quantity "
        "that no equation reads, give its right-hand side as average=.",
    )


def _equation(
    reader: Reader, state: str, top: Head, words: Sequence[Word], before: Mapping[str, Terms]
) -> Terms:
    is_rate = top.kind == "derivative"
    if is_rate:
        words = differentials.with_white_noise(words, reader.words.known)
        _refuse_dt_in_rate(words, reader.words)
    right = reader.expression(words, reader.words.within({}, "upright" if is_rate else "all"))
    terms: dict[Any, Node] = _terms(
        product([Node("state", top.at, state), right]) if top.per_head else right
    )
    if is_rate and "t" in terms:
        raise MistakeError(terms["t"].at, "a rate has no dt. Drop it, or write dx = on the left.")
    if (bare := terms.get(None)) is not None and not is_rate:
        raise MistakeError(
            bare.at,
            f"the term {Printer(reader.delays)(bare)[:80]} has no dt, dB or dN. If it is drift, "
            "put all of the drift in one bracket before dt. If it is noise, write its differential "
            "as dB, or as dN for jumps.",
        )
    for name in [x for x in terms if isinstance(x, tuple)]:  # the differential of another state
        if name[1] not in before:
            raise MistakeError(terms[name].at, f"d{name[1]} must have its own equation first.")
        factor = terms.pop(name)
        terms |= {
            k: total([terms.get(k), product([factor, x])]) for k, x in before[name[1]].items()
        }
    return {name or "t": x for name, x in terms.items()}


def _starts(reader: Reader, found: Sequence[Statement]) -> dict[str, Node]:
    starts, known = {}, reader.words.known
    for left, right, _ in found:
        if known.kind(name := shape_of(left)) != "state" or known.get(name)[1] in starts:  # type: ignore[index]
            raise MistakeError(
                left[0].at, f"{name} has no equation, or has two starts. Give it one of each."
            )
        # x(0) = x₀ only names the start.
        names = (shape_of(right), right[0].text)
        if (
            right[0].type == "NAME"
            and len(right) <= 5
            and re.fullmatch(r"[\w{}]+(\(0\))?", names[0])
            and not any(map(known.get, names))
        ):
            continue
        value = reader.expression(right, reader.words)
        if value.named("state", "past", "time", "lagged"):
            raise MistakeError(value.at, "a start must be a number, or be made of parameters.")
        starts[known.get(name)[1]] = value  # type: ignore[index]
    return starts


def _check_appearance(top: Head, statement: Statement, vocabulary: Vocabulary) -> None:
    """Note the typeface in which a left side prints the name that it defines."""
    printed = [x for x in statement.left if key(top.name) in key(shape_of([x]))]
    if meaning := vocabulary.known.get(top.name):
        vocabulary.appearances.check(meaning, printed[:1])


def _jump_rates(reader: Reader, equations: Mapping[str, Terms]) -> dict[str, Node]:
    """Read the rate of each clock for which the text has a line, such as jump_rate1 = b n."""
    known = reader.words.known
    places = {
        name[1:]: term.at
        for terms in equations.values()
        for name, term in terms.items()
        if is_clock(name)
    }
    rates = {}
    for label, at in places.items():
        names = [f"jump_rate{label}", "jump_rate"]
        if list(places) == [""]:
            names.append("jump_rate1")
        name = next(filter(known.get, names), None)
        if name is None or known.kind(name) == "param":
            continue
        if known.kind(name) == "given":
            raise MistakeError(
                at,
                f"params has a function as {name}, and its arguments are unknown. Name it f, say, "
                f"and add a line such as {name} = f(t).",
            )
        rates[label] = reader.expression([Word("NAME", name, at)], reader.words)
    return rates


def _missing_rates(words: Sequence[Word], known: Names) -> list[str]:
    """Those of the clocks that the words seem to hold, for the list of all that is missing."""
    text = " ".join(key(word.text) for word in words)
    text = re.sub(r"(N(?:tilde)?) \^ (?:⟮ )?(\w+)(?: ⟯)?", r"\1\2", text).replace("tilde", "")
    clocks = {a or b for a, b in re.findall(r"dN(\d*)\b|N(\w*) \( dt", text)}
    names = ["jump_rate"] if len(clocks) == 1 else [f"jump_rate{x}" for x in sorted(clocks)]
    return [] if known.get("jump_rate") else [name for name in names if not known.get(name)]


def read(
    source: Source,
    params: Mapping[str, float],
    states: Sequence[str],
    functions: Mapping[str, Callable[..., Any]],
    has_regimes: bool,
) -> System:
    """`states` are the names that the user has for them, if any."""
    known = Names.of_params(params)
    for name, function in functions.items():
        known.add(name, ("given", Given(name, function)))
    printed, ranges = statements(source, lambda word: bool(known.get(word)))
    for statement in printed:
        refuse_lost_signs(statement.right, source)
    families = Families(params, ranges)
    found = [
        x._replace(right=differentials.glued(x.right, known, source.is_latex))
        for x in families.written_out(printed)
    ]
    found = with_size_functions_renamed(found, known)
    moving, definitions = _declared([x for x in found if not x.is_start], known, states)
    words = Vocabulary.of(source, known, params, has_regimes)
    for top, statement in (*moving.values(), *definitions.values()):
        _check_appearance(top, statement, words)
    every = [word for x in found for word in x.right]
    words.lacking.marks.update(differentials.marks_of(every))
    words.coefficients.update(
        key(a.text)
        for a, *b in zip(every, every[1:], every[2:], every[3:], strict=False)
        if [x.text for x in b] == ["(", "t", ")"]
    )
    reader, equations, size, mistakes = Reader(words, definitions), dict[str, Terms](), 0, 0
    for state, (top, statement) in moving.items():
        try:
            equations[state] = _equation(reader, state, top, statement.right, equations)
        except MistakeError:
            # Reading goes on while names are missing, so that one message can list them all.
            if not words.lacking.names or mistakes > 8:
                raise
            mistakes += 1
            reader.depth = 0
        if (
            size := size + sum(x.size for x in equations.get(state, {}).values())
        ) > tree.MOST_NODES:
            raise MistakeError(top.at, f"written out, the limit is {tree.MOST_NODES:,} symbols.")
    jump_rates = _jump_rates(reader, equations)
    starts = [x for x in found if x.is_start]
    for name, (top, statement) in definitions.items():
        own = next((x for x in moving if key(x + "0") == name), None)
        if name not in reader.bodies and own:  # X_0 = 1
            starts.append(Statement([Word("NAME", own, top.at)], statement.right))
        elif name not in reader.bodies and not words.lacking.names:
            words.constants.refuse_unused()
            raise _unused(top, statement)
    given = _starts(reader, starts)
    if words.lacking.names:
        rates = _missing_rates(every, known) * (known.kind("N") != "state")
        first = words.lacking.mistake(known, params, rates)
        lacking = LackingError(first.at, str(first))
        lacking.names = list(words.lacking.names)
        raise lacking
    words.constants.refuse_unused()
    expressions = [x for terms in (*equations.values(), jump_rates) for x in terms.values()]
    used = {delay for x in expressions for _, delay in x.named("past")}
    delays = {name: x for name, x in reader.delays.items() if name in used}
    logs = frozenset(state for state, (top, _) in moving.items() if top.log)
    defined = tuple(Definition(reader.heads[name], body) for name, body in reader.bodies.items())
    return System(equations, delays, given, logs, frozenset(families.sizes), defined, jump_rates)
