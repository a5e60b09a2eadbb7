"""The LaTeX commands that the reader knows, in tables by what they do. latex.py applies them."""

from .._spelling import GREEK
from .typefaces import MARKERS


def _commands(names: str) -> set[str]:
    return {f"\\{name}" for name in names.split()}


def _all_as(names: str, meaning: str) -> dict[str, str]:
    return dict.fromkeys(_commands(names), meaning)


LETTERS = {
    f"\\{prefix}{name}": letter for letter, name in GREEK.items() for prefix in ("", "var", "up")
}
"""The commands for letters, such as \\beta, \\varepsilon and \\upmu."""
LETTERS |= {r"\Upsilon": "Υ", r"\ell": "l"}
# These print the second shape of their letter. Unicode's plain ε and φ are \varepsilon and \varphi.
LETTERS |= {
    command: MARKERS["variant"] + LETTERS[command]
    for command in _commands("epsilon phi vartheta varkappa varpi varrho varsigma ell")
}

SIGNS = {
    # Gaps. A tab stands for a wide one, which may part two statements.
    **_all_as(", ; : ! > / thinspace medspace thickspace enspace enskip space xspace", " "),
    **_all_as("negthinspace negmedspace", " "),
    **dict.fromkeys(["\\ ", "~", "\\\n"], " "),
    **_all_as("quad qquad hfill forall eqno leqno", "\t"),
    "&": "\t",
    **_all_as("[ ] ( ) cr newline par", "\n"),
    **dict.fromkeys(["$", "$$"], "\n"),
    # Relations
    **_all_as("coloneqq triangleq equiv", "="),
    **_all_as("le leq leqslant leqq", "≤"),
    **_all_as("ge geq geqslant geqq", "≥"),
    **_all_as("ne neq", "≠"),
    r"\lt": "<",
    r"\gt": ">",
    r"\in": "∈",
    # Brackets
    **_all_as("{ lbrace", "{"),
    **_all_as("} rbrace", "}"),
    **_all_as("vert lvert rvert mid", "|"),
    r"\lbrack": "[",
    r"\rbrack": "]",
    r"\lfloor": " floor⟮",
    r"\rfloor": "⟯",
    # Operators and other signs
    **_all_as("cdot times ast star bullet centerdot", " * "),
    **_all_as("dd diff rmd ud differentialD", " ⅆ"),
    **_all_as("dots ldots cdots dotsc dotsb", "…"),
    **_all_as("setminus backslash", "∖"),
    r"\sum": " ∑",
    r"\int": " ∫",
    r"\infty": "∞",
    r"\circ": "∘",
    r"\div": "/",
    r"\prime": "'",
    r"\_": "_",
}
"""The commands that take no argument, with the characters that they stand for."""

FUNCTIONS = _commands("exp ln log sin cos tan sinh cosh tanh arctan min max")
FRACTIONS = _commands("frac dfrac tfrac cfrac nicefrac")
ACCENTS = {
    **_all_as("bar overline", "\u0304"),
    **_all_as("hat widehat", "\u0302"),
    **_all_as("tilde widetilde", "\u0303"),
    r"\check": "\u030c",
    r"\dot": "\u0307",
}
"""Each with Unicode's combining mark, which follows its letter."""

BRACKET_SIZES = _commands("left right middle mleft mright") | {
    f"\\{size}{side}" for size in ("big", "Big", "bigg", "Bigg") for side in ("", "l", "r", "m")
}
IGNORED = _commands(
    "displaystyle textstyle scriptstyle limits nolimits nonumber notag mathstrut strut noindent "
    "it mit small normalsize allowbreak relax nobreak centering footnotesize scriptsize large "
    "Large scriptscriptstyle allowdisplaybreaks displaybreak boldmath unboldmath protect"
)
IGNORED_WITH_ARGUMENT = _commands(
    "label tag hspace vspace phantom hphantom vphantom mspace noalign color sisetup"
)

WRAPPERS = _commands(
    "mathit mathbf mathcal mathbb mathscr mathsf mathfrak boldsymbol bm pmb mathop mathrel mathbin "
    "mathord mathnormal ensuremath lefteqn smash textit mathbbm mathds boxed textbf "
    "mathtt underline mathclap mathllap mathrlap shoveleft shoveright"
)
"""The commands that print their argument, at most in another typeface."""
TYPEFACES = {
    **_all_as("mathbf boldsymbol bm pmb textbf bf", "bold"),
    **_all_as("mathcal cal", "calligraphic"),
    **_all_as("mathbb mathbbm mathds", "double-struck"),
    r"\mathscr": "script",
    r"\mathsf": "sans-serif",
    r"\mathfrak": "fraktur",
    r"\mathtt": "monospace",
    r"\underline": "underlined",
}
UPRIGHT = _commands("mathrm text textrm textnormal textup mbox hbox operatorname mathup")

ENVIRONMENTS = set(
    "equation align aligned alignat alignedat flalign gather gathered multline multlined split "
    "eqnarray array subarray cases dcases rcases numcases subnumcases subequations displaymath "
    "math matrix IEEEeqnarray empheq linenomath document".split()
)
ENVIRONMENTS_WITH_ARGUMENT = set(
    "array subarray alignat alignedat numcases subnumcases IEEEeqnarray empheq".split()
)
"""Their argument, such as the {rcl} of an array, sets only the layout."""
OWN_LINES = _commands("intertext shortintertext eqalign eqalignno displaylines")
"""The commands that print their argument on lines of its own."""

ADVICE = {
    r"\partial": "Partial differential equations are not solved.",
    r"\prod": "Write the product out.",
    r"\pm": "Choose one sign.",
    r"\%": "Write 5% as 0.05.",
    r"\cancel": "Write the equation as it stands after the cancelling.",
    r"\ddot": "Give the first derivative a line of its own.",
}
"""What to tell the user about some commands that are not read."""
