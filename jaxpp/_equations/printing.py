"""Expressions as text that reads back the same, and as LaTeX."""

import re
from collections.abc import Mapping

from .._spelling import GREEK, stem_and_subscript
from .names import key
from .tree import STEPS, Given, Node, summands

_RANKS = {"add": 0, "neg": 0, "mul": 1, "inv": 1, "pow": 2, "integral": 1}


def _number(value: float) -> str:
    return repr(float(value)).removesuffix(".0").replace("inf", "∞")


def _is_named(x: Node, name: str) -> bool:
    return x.kind in ("param", "state") and key(x.value) == name


def _joined(x: Node, show: "Printer") -> str:
    signed = [(y.kind == "neg", y.args[0] if y.kind == "neg" else y) for y in summands(x)]
    text = "".join(f" {'-' if minus else '+'} {show.at_rank(y, 1)}" for minus, y in signed)
    return "-" + text[3:] if signed[0][0] else text[3:]


class Printer:
    """In plain text, with every product marked. `delays` holds each delay's expression."""

    def __init__(self, delays: Mapping[str, Node]) -> None:
        self.delays, self.lag = delays, "s"
        self._pi_is_doubtful = False

    def name(self, name: str) -> str:
        return name

    def bracketed(self, text: str) -> str:
        return f"({text})"

    def number(self, value: float) -> str:
        return _number(value)

    def fraction(self, above: list[Node], below: list[Node]) -> str:
        top = "*".join(self.at_rank(y, 2) for y in above) or "1"
        return top + "".join(f"/{self.at_rank(y, 2)}" for y in below)

    def power(self, base: Node, exponent: Node) -> str:
        return f"{self.base(base)}^{self.at_rank(exponent, 3)}"

    def call(self, name: str, arguments: str) -> str:
        return f"{'Γ' if name == 'Gamma' else name}({arguments})"

    def differential(self, name: str) -> str:
        return (
            f"d{name}"
            if re.fullmatch(r"t|.(\d*|[a-z])|omega\d*", name)
            else f"d{name[0]}_{name[1:]}"
        )

    def step(self, left: str, sign: str, right: str) -> str:
        return self.bracketed(f"{left} {sign} {right}")

    def integral(self, low: str, high: str, body: str) -> str:
        return f"∫_({low})^({high}) {body} d{self.lag}"

    def change(self, state: str, is_log: bool) -> str:
        """The left side of an equation."""
        return f"d ln {state}" if is_log else f"d{state}"

    def at_rank(self, x: Node, rank: int) -> str:
        return self.bracketed(self(x)) if _RANKS.get(x.kind, 3) < rank else self(x)

    def base(self, x: Node) -> str:
        """The base of a power. A model's own e has brackets, so that it is not read as Euler's."""
        return self.bracketed(self(x)) if _is_named(x, "e") else self.at_rank(x, 3)

    def __call__(self, x: Node) -> str:
        # In an angle, beside a number or in a fraction, a model's own π needs brackets to be told
        # from the number.
        is_angle = x.kind == "call" and x.value in ("sin", "cos", "tan")
        is_scaled = x.kind == "mul" and any(y.kind in ("number", "inv") for y in x.args)
        outside = self._pi_is_doubtful
        self._pi_is_doubtful = outside or is_angle or is_scaled or x.kind == "inv"
        text = self._text(x)
        self._pi_is_doubtful = outside
        return text

    def _text(self, x: Node) -> str:
        if x.kind in ("add", "neg"):
            return _joined(x, self)
        if x.kind in ("mul", "inv"):
            factors = x.args if x.kind == "mul" else [x]
            below = [y.args[0] for y in factors if y.kind == "inv"]
            return self.fraction([y for y in factors if y.kind != "inv"], below)
        if x.kind == "pow":
            return self.power(*x.args)
        if x.kind == "call" and x.value in STEPS:
            return self.step(self(x.args[0]), x.value, self(x.args[1]))
        if x.kind == "integral":
            taken = x.named("param", "state", "lagged")
            self.lag = next((name for name in "suvwθξζ" if name not in taken), "ς")
            return self.integral(self(x.args[0]), self(x.args[1]), self.at_rank(x.args[2], 1))
        if x.kind in ("lag", "lagged"):
            return (
                self.name(self.lag)
                if x.kind == "lag"
                else f"{self.name(x.value)}(t - {self.name(self.lag)})"
            )
        if x.kind == "at":
            return f"{self.name(x.value[0])}({self(x.value[1])})"
        if x.kind == "call":
            if x.value == "Gamma" and x.args[0].kind == "time":  # Γ(t) may be white noise
                return self.call("Gamma", "t + 0")
            name = x.value.name if isinstance(x.value, Given) else x.value
            return self.call(name, ", ".join(map(self, x.args)))
        if x.kind == "past":
            delay = self.delays.get(x.value[1])  # an integral's own has no expression
            return f"{self.name(x.value[0])}(t - {self.at_rank(delay, 1) if delay else 's'})"
        if x.kind == "diff":
            return self.differential(x.value if isinstance(x.value, str) else x.value[1])
        if x.kind == "number":
            return self.number(x.value)
        name = self.name(x.value)
        return self.bracketed(name) if self._pi_is_doubtful and _is_named(x, "pi") else name

    def jump_rate(self, label: str) -> str:
        """The name of the rate of the clock with this number."""
        return f"jump_rate{label}" if label.isdigit() or not label else f"jump_rate_{label}"

    def equation(self, left: str, terms: Mapping[str, Node], equals: str = "=") -> str:
        text = ""
        for name, x in terms.items():
            minus = x.kind == "neg" and x.args[0].kind != "add"
            term = self.at_rank(x.args[0] if minus else x, 1)
            text += f" {'-' if minus else '+'} {term} {self.differential(name)}"
        return f"{left} {equals} {text.removeprefix(' +').strip() or '0 dt'}"


class Latex(Printer):
    def jump_rate(self, label: str) -> str:
        return rf"\mathrm{{jump\_rate}}_{{{label}}}" if label else r"\mathrm{jump\_rate}"

    def name(self, name: str) -> str:
        stem, below = (
            re.sub(r"[^\w,]", "", x).replace("_", r"\_") for x in stem_and_subscript(name)
        )
        if stem in GREEK:
            stem = "o" if GREEK[stem] == "omicron" else f"\\{GREEK[stem]}"
        elif len(stem) > 1:
            stem = rf"\mathrm{{{stem}}}"
        return f"{stem}_{{{below}}}" if below else stem

    def bracketed(self, text: str) -> str:
        return rf"\left({text}\right)"

    def number(self, value: float) -> str:
        return re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", _number(value)).replace(
            "∞", r"\infty"
        )

    def step(self, left: str, sign: str, right: str) -> str:
        return super().step(left, {"≤": r"\le", "≥": r"\ge"}.get(sign, sign), right)

    def integral(self, low: str, high: str, body: str) -> str:
        return rf"\int_{{{low}}}^{{{high}}} {body} \,\mathrm{{d}}{self.name(self.lag)}"

    def change(self, state: str, is_log: bool) -> str:
        return r"\mathrm{d}" + r"\ln " * is_log + self.name(state)

    def _row(self, factors: list[Node], alone: bool) -> str:
        if len(factors) < 2 and alone:
            return self(factors[0]) if factors else "1"
        text = ""
        for k, x in enumerate(self.at_rank(y, 2) for y in factors):
            text += (r" \cdot " if x[0].isdigit() else r"\,") * (k > 0) + x
        return text

    def fraction(self, above: list[Node], below: list[Node]) -> str:
        top = self._row(above, bool(below))
        return rf"\frac{{{top}}}{{{self._row(below, True)}}}" if below else top

    def power(self, base: Node, exponent: Node) -> str:
        return f"{{{self.base(base)}}}^{{{self(exponent)}}}"

    def call(self, name: str, arguments: str) -> str:
        if name == "Gamma":
            return rf"\Gamma{self.bracketed(arguments)}"
        if name == "sqrt":
            return rf"\sqrt{{{arguments}}}"
        return rf"\operatorname{{{name}}}{self.bracketed(arguments)}"

    def differential(self, name: str) -> str:
        return r"\,\mathrm{d}" + self.name(name).replace("Ñ", r"\tilde{N}")
