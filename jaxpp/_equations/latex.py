"""LaTeX in the characters that the one grammar reads. Nothing here decides what a name means.

A formula is read as it prints. Braces are invisible, so only a fraction, a root or a script keeps
its parts together, in the brackets ⟮ ⟯, which never hold a function's arguments. A tab stands for
a wide gap, and ⅆ for an upright d.
"""

import re
from collections.abc import Iterable, Sequence

from .._spelling import GREEK
from .decorations import has_terms, undecorated
from .macros import Stream, Token, spelling, tokens_of
from .tree import MistakeError
from .typefaces import MARKERS

Pieces = list[tuple[str, int]]
"""Pieces of text, each with the offset from which it came."""


def _commands(words: str) -> set[str]:
    return {f"\\{word}" for word in words.split()}


_LETTERS = {f"\\{kind}{name}": x for x, name in GREEK.items() for kind in ("", "var", "up")}
_LETTERS |= {r"\Upsilon": "Υ", r"\ell": "l"}
# Unicode's plain ε and φ are LaTeX's \varepsilon and \varphi.
_VARIANTS = _commands("epsilon phi vartheta varkappa varpi varrho varsigma ell")
_LETTERS |= {command: MARKERS["variant"] + _LETTERS[command] for command in _VARIANTS}
_MARKER = f"[{''.join(MARKERS.values())}]"
_SIGNS = {
    **dict.fromkeys(_commands("cdot times ast star bullet centerdot"), " * "),
    **dict.fromkeys(_commands("dots ldots cdots dotsc dotsb"), "…"),
    **dict.fromkeys(_commands("quad qquad hfill forall") | {"&"}, "\t"),
    **dict.fromkeys(
        _commands(", ; : ! > / thinspace medspace enspace") | {"\\ ", "~", "\\\n"}, " "
    ),
    **dict.fromkeys(_commands("thickspace negthinspace negmedspace enskip space xspace"), " "),
    **dict.fromkeys(_commands("[ ] ( ) cr newline par") | {"$", "$$"}, "\n"),
    **dict.fromkeys(_commands("le leq leqslant leqq"), "≤"),
    **dict.fromkeys(_commands("ge geq geqslant geqq"), "≥"),
    **dict.fromkeys(_commands("coloneqq triangleq equiv"), "="),
    **dict.fromkeys(_commands("vert lvert rvert mid"), "|"),
    **dict.fromkeys(_commands("dd diff rmd ud differentialD"), " ⅆ"),
    **{r"\ne": "≠", r"\neq": "≠", r"\lt": "<", r"\gt": ">", r"\in": "∈", r"\infty": "∞"},
    **{r"\{": "{", r"\}": "}", r"\lbrace": "{", r"\rbrace": "}", r"\lbrack": "[", r"\rbrack": "]"},
    **{r"\sum": " ∑", r"\int": " ∫", r"\circ": "∘", r"\div": "/", r"\prime": "'", r"\_": "_"},
    **{r"\setminus": "∖", r"\backslash": "∖", r"\lfloor": " floor⟮", r"\rfloor": "⟯"},
}
_FUNCTIONS = _commands("exp ln log sin cos tan sinh cosh tanh arctan min max")
_SIZES = _commands("left right middle mleft mright") | {
    f"\\{size}{side}" for size in ("big", "Big", "bigg", "Bigg") for side in ("", "l", "r", "m")
}
_IDLE = _commands(
    "displaystyle textstyle scriptstyle limits nolimits nonumber notag mathstrut strut noindent "
    "it mit small normalsize allowbreak relax nobreak centering footnotesize scriptsize large "
    "Large scriptscriptstyle allowdisplaybreaks displaybreak boldmath unboldmath protect"
)
_DROPPED = _commands("label tag hspace vspace phantom hphantom vphantom mspace noalign color")
_DROPPED |= _commands("sisetup")
_FONTS = _commands(
    "mathit mathbf mathcal mathbb mathscr mathsf mathfrak boldsymbol bm pmb mathop mathrel mathbin "
    "mathord mathnormal ensuremath lefteqn smash textit mathbbm mathds boxed textbf "
    "mathtt underline mathclap mathllap mathrlap shoveleft shoveright"
)
_TYPEFACES = {
    **dict.fromkeys(_commands("mathbf boldsymbol bm pmb textbf bf"), "bold"),
    **dict.fromkeys(_commands("mathcal cal"), "calligraphic"),
    **dict.fromkeys(_commands("mathbb mathbbm mathds"), "double-struck"),
    r"\mathscr": "script",
    r"\mathsf": "sans-serif",
    r"\mathfrak": "fraktur",
    r"\mathtt": "monospace",
    r"\underline": "underlined",
}
_UPRIGHT = _commands("mathrm text textrm textnormal textup mbox hbox operatorname mathup")
_FRACTIONS = _commands("frac dfrac tfrac cfrac nicefrac")
_ACCENTS = {
    **dict.fromkeys(_commands("bar overline"), "\u0304"),
    **dict.fromkeys(_commands("hat widehat"), "\u0302"),
    **dict.fromkeys(_commands("tilde widetilde"), "\u0303"),
    **{r"\check": "\u030c", r"\dot": "\u0307"},
}
_ENVIRONMENTS = set(
    "equation align aligned alignat alignedat flalign gather gathered multline multlined split "
    "eqnarray array subarray cases dcases rcases numcases subnumcases subequations displaymath "
    "math matrix IEEEeqnarray empheq linenomath document".split()
)
_WITH_COLUMNS = {"array", "subarray", "alignat", "alignedat", "numcases", "subnumcases"}
_WITH_COLUMNS |= {"IEEEeqnarray", "empheq"}
_DISPLAYS = _commands("eqalign eqalignno displaylines")  # plain TeX's environments
_ADVICE = {
    r"\partial": "Partial differential equations are not solved.",
    r"\prod": "Write the product out.",
    r"\pm": "Choose one sign.",
    r"\%": "Write 5% as 0.05.",
    r"\cancel": "Write the equation as it stands after the cancelling.",
    r"\ddot": "Give the first derivative a line of its own.",
}
_DIGITS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


def _text(pieces: Pieces) -> str:
    return "".join(text for text, _ in pieces)


def _tight(pieces: Pieces) -> Pieces:
    return [(re.sub(r"\s", "", text), at) for text, at in pieces]


def _bracketed(pieces: Pieces, at: int) -> Pieces:
    return [("⟮", at), *pieces, ("⟯", at)]


def _fraction(above: Pieces, below: Pieces, at: int) -> Pieces:
    return _bracketed([*_bracketed(above, at), ("/", at), *_bracketed(below, at)], at)


def _in_typeface(command: str, pieces: Pieces) -> Pieces:
    """With the marker of the command's typeface, if it has one, before each letter."""
    if command not in _TYPEFACES:
        return pieces
    marker = MARKERS[_TYPEFACES[command]]
    return [(re.sub(r"(?=[^\W\d_₀-₉])", marker, text), at) for text, at in pieces]


def _upright(token: Token, tokens: Sequence[Token]) -> Pieces:
    """Upright letters are words, the d of a differential, or Euler's number."""
    pieces = _converted(tokens)
    word = _text(pieces).strip()
    if word == "e":
        return [(" ⅇ", token.at)]
    if re.fullmatch(rf"d\s*{_MARKER}*[^\W\d_]?", word):
        return [(" ⅆ" + word[1:].strip(), token.at)]
    return [(" ", token.at), *pieces, (" ", token.at)]


def _group(token: Token) -> Pieces:
    """One token by itself, or what a group holds."""
    return _converted(token.inside if token.text == "{" else [token])


def _environment(token: Token, stream: Stream, before: Pieces) -> Pieces:
    name = spelling(stream.argument(token)).removesuffix("*")
    if name not in _ENVIRONMENTS:
        raise MistakeError(
            token.at,
            f"the environment {name} is not read. Paste only the equations, and write a matrix "
            "equation as one equation for each state.",
        )
    if token.text == r"\end":
        return [("\n", token.at)]
    if "cases" in name and re.search(r"[=+\-(]\s*$", _text(before[-8:])):
        raise MistakeError(
            token.at, "a value by cases is not read. Write it with steps, as a (t < 5) + b (t ≥ 5)."
        )
    if name in _WITH_COLUMNS or (name.endswith("ed") and stream.touching() == "["):
        stream.option(token)
    if name in _WITH_COLUMNS:
        stream.argument(token)
    return [("\n", token.at)]


def _accented(token: Token, stream: Stream) -> Pieces:
    argument = stream.argument(token)
    if argument.text in _FONTS | _UPRIGHT:
        argument = Token("{", argument.at, (argument, stream.argument(argument)))
    name = _text(_group(argument)).strip()
    match = re.fullmatch(rf"({_MARKER}*[^\W\d_])([₀-₉]*|_\{{(?:[\w,]|{_MARKER})+\}})", name)
    if not match:
        raise MistakeError(token.at, f"{token.text} must stand over one name. Give that its own.")
    letter, subscript = match.groups()
    return [(" " + letter + _ACCENTS[token.text] + subscript, token.at)]


def _command(token: Token, stream: Stream, before: Pieces) -> Pieces:
    word, at = token.text, token.at
    if word in _LETTERS:
        return [(" " + _LETTERS[word] + " " * (not stream.touching().isdigit()), at)]
    if word in _FUNCTIONS:
        return [(f" {word[1:]} ", at)]
    if word in _SIZES:  # a full stop after one is a bracket that does not print
        return [("", stream.argument(token).at)] if stream.peek() == "." else []
    if word in (r"\intertext", r"\shortintertext"):
        return [("\n", at), *_group(stream.argument(token)), ("\n", at)]
    if word in _DROPPED:
        stream.option(token)
        if stream.argument(token).text == "*":
            stream.argument(token)
        return [("\t", at)]
    if word in (r"\eqno", r"\leqno"):
        return [("\t", at)]
    if word == "\\\\":
        if stream.peek() == "*":
            stream.argument(token)
        gap = stream.option(token)
        if gap and not re.fullmatch(r"-?[\d.]+(mm|cm|pt|ex|em|in)", spelling(gap)):
            stream.put_back([Token("[", gap.at), *gap.inside, Token("]", gap.at)])
        return [("\n", at)]
    if word in (r"\begin", r"\end"):
        return _environment(token, stream, before)
    if word in _DISPLAYS:
        return [("\n", at), *_group(stream.argument(token)), ("\n", at)]
    if word in _FRACTIONS:
        return _fraction(_group(stream.argument(token)), _group(stream.argument(token)), at)
    if word == r"\sqrt":
        degree, inner = stream.option(token), _bracketed(_group(stream.argument(token)), at)
        if degree:
            return _bracketed([*inner, ("^", at), *_fraction([("1", at)], _group(degree), at)], at)
        return [(" sqrt", at), *inner]
    if word in _ACCENTS:
        return _accented(token, stream)
    if word in _UPRIGHT:
        return _upright(token, [stream.argument(token)])
    if word == r"\rm":
        return _upright(token, list(stream))
    if word in _FONTS:
        if spelling(argument := stream.argument(token)) == "1" and stream.peek() == "_":
            stream.argument(token)  # the indicator of a set is a step
            return [
                (" *" * bool(re.search(r"[\w)\]⟯]\s*$", _text(before[-4:]))), at),
                *_bracketed(_group(stream.argument(token)), at),
            ]
        return _in_typeface(word, _group(argument))
    if word in _TYPEFACES:  # a switch, as in {\cal D}
        return _in_typeface(word, _converted(stream))
    if word in _IDLE:
        return []
    advice = _ADVICE.get(word) or "If it is a macro, paste its \\newcommand too, or write it out."
    raise MistakeError(at, f"{word} is not read. {advice}")


def _scripts(first: Token, stream: Stream, base: str) -> Pieces:
    """The subscript and then the superscript of what came before, in whichever order they stand."""
    found = {"_": Pieces(), "^": Pieces()}
    stream.put_back([first])
    while stream.peek() in found:
        sign = stream.argument(first)
        token = stream.argument(sign)
        if found[sign.text] or token.text in found:
            raise MistakeError(sign.at, f"this is a second {sign.text}. Put braces around one.")
        if token.text.isdigit() and re.fullmatch(r"\d", stream.touching()) and base not in "∫∑":
            raise MistakeError(
                token.at,
                f"only one digit is in this script. Put all of them in {sign.text}{{...}}, or put "
                "* before those that are a factor.",
            )
        found[sign.text] = (
            _command(token, stream, []) if token.text in _TAKE_MORE else _group(token)
        )
    low, high, at = _tight(found["_"]), found["^"], first.at
    below, above = _text(low).replace("ⅆ", "d").replace("ⅇ", "e"), _text(high).strip()
    if base in "∫∑":  # the limits of a sum keep their gaps, which may part them
        low = [("_{", at), *found["_"], ("}", at)] * bool(low)
    elif below.isascii() and below.isdigit() and base.isalpha():
        low = [(below.translate(_DIGITS), at)]
    elif low:
        low = [("_t" if below == "t" else f"_{{{below}}}", at)]
    if above == "'":
        return [*low, ("' ", at)]
    return [*low, *([("^", at), *_bracketed(high, at)] if high else []), (" ", at)]


_TAKE_MORE = _UPRIGHT | _FONTS | _FRACTIONS | set(_ACCENTS) | {r"\sqrt"}


def _converted(tokens: Iterable[Token]) -> Pieces:
    found, stream = Pieces(), Stream(list(tokens))
    for token in stream:
        word, at = token.text, token.at
        if word == r"\over":
            return _fraction(found, _converted(stream), at)
        if word == "{":
            is_fraction = any(x.text == r"\over" for x in token.inside)
            if stream.peek() == "^" and has_terms(token.inside) and not is_fraction:
                raise MistakeError(
                    at, "this power may be of the whole sum, or of its last term. Bracket the one."
                )
            found += _group(token)
        elif word in ("_", "^"):
            while found and not found[-1][0].strip():
                found.pop()
            found[-1:] = [(text.rstrip(), place) for text, place in found[-1:]]
            base = _text(found[-3:]).rstrip("\u0302\u0303\u0304\u0307\u030c")[-1:] or " "
            found += _scripts(token, stream, base)
        elif word.isspace():
            found.append(("\t" if "\n" in word else " ", at))
        elif word in _SIGNS:
            found.append((_SIGNS[word], at))
        else:
            found += _command(token, stream, found) if word[0] == "\\" else [(word, at)]
    return found


def transliterated(text: str) -> Pieces:
    return _converted(undecorated(tokens_of(text)))
