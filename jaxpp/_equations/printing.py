r"""Print expression trees, as plain text or as LaTeX.

    Printer({})(tree)    r*x*(1 - x/K)
    Latex({})(tree)      r\,x\,\left(1 - \frac{x}{K}\right)

The reader takes either text for the same tree again. That is why every product is marked, and why
some names get brackets that a person would leave out.
"""

import enum
import re
from collections.abc import Mapping

from .._latex import name_in_math, number_in_math
from .._model.spellings import name_key
from .tree import STEPS, Node, UserFunction, summands, unsigned


class Precedence(enum.IntEnum):
    """How tightly an operation binds. It needs brackets where a tighter one is expected."""

    SUM = 0
    PRODUCT = 1
    POWER = 2
    ATOM = 3


_PRECEDENCE = {
    "add": Precedence.SUM,
    "neg": Precedence.SUM,
    "mul": Precedence.PRODUCT,
    "inv": Precedence.PRODUCT,
    "integral": Precedence.PRODUCT,
    "pow": Precedence.POWER,
}
# An integral's variable is the first of these letters that it does not use for something else.
_LAG_LETTERS = "suvwθξζ"
_LAST_LAG_LETTER = "ς"
# The differentials that can be read with no underscore: dt, dB, dB12, dBx, domega1.
_SHORT_DIFFERENTIAL = re.compile(r"t|.(\d*|[a-z])|omega\d*")


class Printer:
    """Prints trees as plain text. `Latex` overrides the methods that print each notation.

    Args:
        delays: The expression of each delay, by the name under which "past" leaves refer to it.
    """

    def __init__(self, delays: Mapping[str, Node]) -> None:
        self._delays = delays
        self._lag_letter = "s"
        self._pi_needs_brackets = False

    def __call__(self, node: Node) -> str:
        # In an angle, beside a number or in a fraction, a model's own π needs brackets to be told
        # from the number π.
        is_angle = node.kind == "call" and node.value in ("sin", "cos", "tan")
        is_scaled = node.kind == "mul" and any(arg.kind in ("number", "inv") for arg in node.args)
        outside = self._pi_needs_brackets
        self._pi_needs_brackets = outside or is_angle or is_scaled or node.kind == "inv"
        text = self._operation(node) if node.args else self._leaf(node)
        self._pi_needs_brackets = outside
        return text

    def operand(self, node: Node, expected: Precedence) -> str:
        """Print a node, in brackets if it binds less tightly than is expected where it stands."""
        if _PRECEDENCE.get(node.kind, Precedence.ATOM) < expected:
            return self.bracketed(self(node))
        return self(node)

    def right_side(self, terms: Mapping[str, Node]) -> str:
        """Print the right side of an equation, from the factor of each differential."""
        text = ""
        for differential, factor in terms.items():
            is_subtracted = factor.kind == "neg" and unsigned(factor).kind != "add"
            sign = "-" if is_subtracted else "+"
            printed = self.operand(
                unsigned(factor) if is_subtracted else factor, Precedence.PRODUCT
            )
            text += f" {sign} {printed} {self.differential(differential)}"
        return text.removeprefix(" +").strip() or "0 dt"

    def _operation(self, node: Node) -> str:
        if node.kind in ("add", "neg"):
            return self._sum(node)
        if node.kind in ("mul", "inv"):
            factors = node.args if node.kind == "mul" else [node]
            above = [factor for factor in factors if factor.kind != "inv"]
            below = [factor.args[0] for factor in factors if factor.kind == "inv"]
            return self.fraction(above, below)
        if node.kind == "pow":
            return self.power(*node.args)
        if node.kind == "integral":
            return self._integral(node)
        return self._call(node)

    def _sum(self, node: Node) -> str:
        text = ""
        for term in summands(node):
            if text:
                text += " - " if term.kind == "neg" else " + "
            elif term.kind == "neg":
                text = "-"
            text += self.operand(unsigned(term), Precedence.PRODUCT)
        return text

    def _integral(self, node: Node) -> str:
        low, high, integrand = node.args
        taken = node.symbols("param", "state", "lagged")
        free_letters = (letter for letter in _LAG_LETTERS if letter not in taken)
        self._lag_letter = next(free_letters, _LAST_LAG_LETTER)
        return self.integral(self(low), self(high), self.operand(integrand, Precedence.PRODUCT))

    def _call(self, node: Node) -> str:
        if node.value in STEPS:
            left, right = node.args
            return self.step(self(left), node.value, self(right))
        if node.value == "Gamma" and node.args[0].kind == "time":
            return self.call("Gamma", "t + 0")  # Γ(t) alone could be white noise
        name = node.value.name if isinstance(node.value, UserFunction) else node.value
        return self.call(name, ", ".join(map(self, node.args)))

    def _leaf(self, node: Node) -> str:
        if node.kind == "number":
            return self.number(node.value)
        if node.kind == "lag":
            return self.name(self._lag_letter)
        if node.kind == "lagged":
            return f"{self.name(node.value)}(t - {self.name(self._lag_letter)})"
        if node.kind == "at":
            state, time = node.value
            return f"{self.name(state)}({self(time)})"
        if node.kind == "past":
            state, delay_name = node.value
            delay = self._delays.get(delay_name)  # a distributed delay has no one length
            lag = self.operand(delay, Precedence.PRODUCT) if delay else "s"
            return f"{self.name(state)}(t - {lag})"
        if node.kind == "diff":
            if isinstance(node.value, str):
                return self.differential(node.value)
            _, state = node.value
            return self.differential(state)
        name = self.name(node.value)
        return self.bracketed(name) if self._pi_needs_brackets and _is_own(node, "pi") else name

    def _base(self, node: Node) -> str:
        """Print the base of a power. A model's own e gets brackets, to tell it from Euler's."""
        if _is_own(node, "e"):
            return self.bracketed(self(node))
        return self.operand(node, Precedence.ATOM)

    # The notations

    def name(self, name: str) -> str:
        return name

    def number(self, value: float) -> str:
        return repr(float(value)).removesuffix(".0").replace("inf", "∞")

    def bracketed(self, text: str) -> str:
        return f"({text})"

    def fraction(self, above: list[Node], below: list[Node]) -> str:
        """Print the product of the factors `above`, divided by those `below`, if there are any."""
        numerator = "*".join(self.operand(factor, Precedence.POWER) for factor in above) or "1"
        divisors = [self.operand(factor, Precedence.POWER) for factor in below]
        return "/".join([numerator, *divisors])

    def power(self, base: Node, exponent: Node) -> str:
        return f"{self._base(base)}^{self.operand(exponent, Precedence.ATOM)}"

    def call(self, name: str, arguments: str) -> str:
        return f"{'Γ' if name == 'Gamma' else name}({arguments})"

    def step(self, left: str, sign: str, right: str) -> str:
        return self.bracketed(f"{left} {sign} {right}")

    def integral(self, low: str, high: str, integrand: str) -> str:
        return f"∫_({low})^({high}) {integrand} d{self._lag_letter}"

    def differential(self, name: str) -> str:
        if _SHORT_DIFFERENTIAL.fullmatch(name):
            return f"d{name}"
        return f"d{name[0]}_{name[1:]}"

    def left_side(self, state: str, is_log: bool) -> str:
        return f"d ln {state}" if is_log else f"d{state}"

    def jump_rate(self, label: str) -> str:
        """Print the name of the rate of the Poisson process with this label, as "1" labels dN₁."""
        return f"jump_rate{label}" if label.isdigit() or not label else f"jump_rate_{label}"


class Latex(Printer):
    """Prints trees as LaTeX."""

    def name(self, name: str) -> str:
        return name_in_math(name)

    def number(self, value: float) -> str:
        return number_in_math(super().number(value))

    def bracketed(self, text: str) -> str:
        return rf"\left({text}\right)"

    def fraction(self, above: list[Node], below: list[Node]) -> str:
        if not below:
            return self._side_by_side(above)
        return rf"\frac{{{self._fraction_part(above)}}}{{{self._fraction_part(below)}}}"

    def _fraction_part(self, factors: list[Node]) -> str:
        if len(factors) > 1:
            return self._side_by_side(factors)
        return self(factors[0]) if factors else "1"  # the bar serves as brackets

    def _side_by_side(self, factors: list[Node]) -> str:
        text = ""
        for factor in factors:
            printed = self.operand(factor, Precedence.POWER)
            if text:
                text += r" \cdot " if printed[0].isdigit() else r"\,"
            text += printed
        return text

    def power(self, base: Node, exponent: Node) -> str:
        return f"{{{self._base(base)}}}^{{{self(exponent)}}}"

    def call(self, name: str, arguments: str) -> str:
        if name == "Gamma":
            return rf"\Gamma{self.bracketed(arguments)}"
        if name == "sqrt":
            return rf"\sqrt{{{arguments}}}"
        return rf"\operatorname{{{name}}}{self.bracketed(arguments)}"

    def step(self, left: str, sign: str, right: str) -> str:
        return super().step(left, {"≤": r"\le", "≥": r"\ge"}.get(sign, sign), right)

    def integral(self, low: str, high: str, integrand: str) -> str:
        variable = self.name(self._lag_letter)
        return rf"\int_{{{low}}}^{{{high}}} {integrand} \,\mathrm{{d}}{variable}"

    def differential(self, name: str) -> str:
        return r"\,\mathrm{d}" + self.name(name).replace("Ñ", r"\tilde{N}")

    def left_side(self, state: str, is_log: bool) -> str:
        return (r"\mathrm{d}\ln " if is_log else r"\mathrm{d}") + self.name(state)

    def jump_rate(self, label: str) -> str:
        return rf"\mathrm{{jump\_rate}}_{{{label}}}" if label else r"\mathrm{jump\_rate}"


def _is_own(node: Node, name: str) -> bool:
    """Test for a parameter or a state of the model with this name."""
    return node.kind in ("param", "state") and name_key(node.value) == name
