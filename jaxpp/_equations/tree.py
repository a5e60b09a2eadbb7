"""Expression trees: how the reader holds a formula, builds new ones, and evaluates them.

The formula r x − x/K is the tree add(mul(r, x), neg(mul(x, inv(K)))). There is no subtraction or
division, so that a sum is a flat list of terms and a product a flat list of factors.
"""

from collections.abc import Callable, Iterable, Mapping
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.scipy.special
import numpy as np

# Definitions that use one another can make a short text grow without bound. These limits are far
# above any printed model, and keep the reader within Python's limit on recursion.
MOST_DEPTH = 120
MOST_NODES = 50_000

FUNCTIONS = {
    **{name: name for name in "exp log sqrt sin cos tan sinh cosh tanh abs".split()},
    "ln": "log",
    "log10": "log10",
    "atan": "arctan",
    "arctan": "arctan",
    "floor": "floor",
    "min": "minimum",
    "max": "maximum",
    "mod": "mod",
    "Gamma": "gamma",
}
"""The functions that a text may call, with their names in NumPy or SciPy."""
TWO_ARGUMENT_FUNCTIONS = ("min", "max", "mod")
STEPS = {"<": "less", "≤": "less_equal", ">": "greater", "≥": "greater_equal"}
"""The comparisons, with their names in NumPy. Each is 1 where it holds, and 0 elsewhere."""

# An integral is evaluated by the composite Gauss–Legendre rule. It only gives the mass of a delay's
# kernel, once for a run, so we can afford enough panels for a kernel with a kink.
_PANELS = 256
_POINTS_PER_PANEL = 4


class MistakeError(ValueError):
    """A mistake in a text. `at` is its offset there, which becomes a line and a column later."""

    def __init__(self, at: int, message: str) -> None:
        super().__init__(message)
        self.at = at


class UserFunction(NamedTuple):
    """A Python function that the user has put in `params`."""

    name: str
    function: Callable[..., Any]


class Leaf(NamedTuple):
    """A symbol in a formula: its kind, and which one of that kind it is.

    kind       stands for                       value
    "param"    a parameter                      its name
    "state"    a state at the time t            its name
    "time"     t                                "t"
    "past"     x(t − τ)                         (the state's name, the delay's name)
    "diff"     dt, dB₁, dÑ                      "t", "B1", "Ñ"; or ("of", "x") for a state's dx
    "lag"      the s of ∫ k(s) x(t − s) ds      "s"
    "lagged"   the x(t − s) of that integral    the state's name

    Three more kinds exist only while a text is being read: "formal" for an argument of a
    definition, "dummy" for an integral's variable as it was typed, and "at" for a state at a time
    that holds this variable, with the value (the state's name, the tree of that time).
    """

    kind: str
    value: Any


LeafValues = Callable[[str, Any], Any]
"""Gives the value of a leaf, from the two fields of its `Leaf`."""


class Node:
    """One node of an expression tree. Nodes never change, and are equal only to themselves.

    Attributes:
        kind: "number", the kind of a `Leaf`, or an operation. Those are "add" and "mul" of any
            number of arguments, "neg" (−a), "inv" (1/a), "pow" (base, exponent), "call", and
            "integral" (lower limit, upper limit, integrand).
        at: The offset in the text from which it was read, for messages.
        value: The number, or the leaf's value. For a call it is a key of `FUNCTIONS` or `STEPS`,
            or a `UserFunction`.
        args: The arguments of an operation.
        size: The number of nodes in the tree.
        depth: The number of its levels.
        leaves: All the symbols in the tree. It is empty if the tree holds only numbers.
    """

    def __init__(self, kind: str, at: int, value: Any = None, args: Iterable["Node"] = ()) -> None:
        self.kind = kind
        self.at = at
        self.value = value
        self.args = tuple(args)
        self.size: int = 1 + sum(arg.size for arg in self.args)
        self.depth: int = 1 + max((arg.depth for arg in self.args), default=0)
        self.leaves: frozenset[Leaf]
        if self.args or kind == "number":
            self.leaves = frozenset[Leaf]().union(*(arg.leaves for arg in self.args))
        else:
            self.leaves = frozenset([Leaf(kind, value)])
        if self.depth > MOST_DEPTH or self.size > MOST_NODES:
            raise MistakeError(
                at,
                f"written out, this expression passes the limit of {MOST_NODES:,} symbols, or of "
                f"{MOST_DEPTH} operations within one another. Simplify it.",
            )

    def symbols(self, *kinds: str) -> set[Any]:
        """Return the values of the tree's leaves of these kinds, such as its parameters' names."""
        return {leaf.value for leaf in self.leaves if leaf.kind in kinds}

    def with_args(self, args: Iterable["Node"]) -> "Node":
        """Return the same operation on other arguments."""
        return Node(self.kind, self.at, self.value, args)

    def is_number(self, value: float) -> bool:
        return self.kind == "number" and self.value == value

    def is_parameter(self, name: str) -> bool:
        return self.kind == "param" and self.value == name

    def is_call_of(self, function: str) -> bool:
        return self.kind == "call" and self.value == function


# Building trees


def number(value: float, at: int = 0) -> Node:
    return Node("number", at, value)


def parameter(name: str, at: int = 0) -> Node:
    return Node("param", at, name)


def negative(node: Node) -> Node:
    return node.args[0] if node.kind == "neg" else Node("neg", node.at, args=[node])


def inverse(node: Node) -> Node:
    return Node("inv", node.at, args=[node])


def optional_total(terms: Iterable[Node | None]) -> Node | None:
    """Add up terms, where None stands for an absent term, both in `terms` and as the result."""
    present = [term for term in terms if term is not None]
    if len(present) > 1:
        return Node("add", present[0].at, args=present)
    return present[0] if present else None


def total(terms: Iterable[Node | None]) -> Node:
    """Add up the terms that are not None. The sum of no terms is the number 0."""
    return optional_total(terms) or number(0)


def product(nodes: Iterable[Node]) -> Node:
    """Multiply into one flat product, with no factors of 1 and with any minus sign in front."""
    nodes = list(nodes)
    flat: list[Node] = []
    is_negative = False
    for node in nodes:
        if node.kind == "neg":
            is_negative = not is_negative
        if not unsigned(node).is_number(1):
            flat += factors(node)

    at = min((node.at for node in nodes), default=0)
    flat = flat or [number(1, at)]
    result = Node("mul", at, args=flat) if len(flat) > 1 else flat[0]
    return negative(result) if is_negative else result


def substituted(tree: Node, replacements: Mapping[Leaf, Node]) -> Node:
    """Return the tree with each of these leaves replaced."""
    # A definition is the same node wherever it is used, so we work through each node only once.
    done: dict[int, Node] = {}

    def visit(node: Node) -> Node:
        if not node.leaves & replacements.keys():
            return node
        if not node.args:
            return replacements[Leaf(node.kind, node.value)]
        if id(node) not in done:
            done[id(node)] = node.with_args(map(visit, node.args))
        return done[id(node)]

    return visit(tree)


# Taking trees apart


def unsigned(node: Node) -> Node:
    """Return a for −a, and any other node as it is."""
    return node.args[0] if node.kind == "neg" else node


def summands(node: Node) -> list[Node]:
    """List the terms of a sum, each with its sign: a − (b + c) gives a, −b and −c."""
    if node.kind == "neg":
        return [negative(term) for term in summands(node.args[0])]
    if node.kind == "add":
        return [term for part in node.args for term in summands(part)]
    return [node]


def factors(node: Node) -> list[Node]:
    """List the factors of a product, without its sign: −a b gives a and b."""
    node = unsigned(node)
    return list(node.args) if node.kind == "mul" else [node]


def parameters_in(trees: Iterable[Node]) -> set[str]:
    """Return the names of the parameters in any of these trees."""
    return {name for tree in trees for name in tree.symbols("param")}


# Evaluating trees


def value_of(node: Node, leaf_values: LeafValues, xp: ModuleType) -> Any:
    """Evaluate a tree with `xp`, which is either `numpy` or `jax.numpy`."""
    if node.kind == "number":
        return xp.asarray(float(node.value))
    if not node.args:
        return leaf_values(node.kind, node.value)
    if node.kind in ("add", "mul"):
        return _value_of_chain(node, leaf_values, xp)
    if node.kind == "integral":
        return _value_of_integral(node, leaf_values, xp)

    arguments = [value_of(arg, leaf_values, xp) for arg in node.args]
    if node.kind == "call":
        return _value_of_call(node.value, arguments, xp)
    if node.kind == "pow":
        base, exponent = arguments
        _, exponent_node = node.args
        # An integer power is a product, whose derivatives are finite for any base.
        if exponent_node.kind == "number" and exponent_node.value % 1 == 0:
            return base ** int(exponent_node.value)
        return xp.power(base, exponent)
    (operand,) = arguments
    return -operand if node.kind == "neg" else xp.divide(1.0, operand)


def constant_value(node: Node) -> Any:
    """Evaluate a tree that holds only numbers."""
    return value_of(node, lambda kind, name: np.nan, np)


def _value_of_chain(node: Node, leaf_values: LeafValues, xp: ModuleType) -> Any:
    """Evaluate a sum or a product from left to right, with a − b and a / b as they were typed."""
    first, *rest = node.args
    result = value_of(first, leaf_values, xp)
    for arg in rest:
        if node.kind == "add" and arg.kind == "neg":
            result = result - value_of(arg.args[0], leaf_values, xp)
        elif node.kind == "add":
            result = result + value_of(arg, leaf_values, xp)
        elif arg.kind == "inv":
            result = result / value_of(arg.args[0], leaf_values, xp)
        else:
            result = result * value_of(arg, leaf_values, xp)
    return result


def _value_of_integral(node: Node, leaf_values: LeafValues, xp: ModuleType) -> Any:
    """Integrate over the lag. The points of the rule lie on a new last axis."""
    low_node, high_node, integrand = node.args
    low = xp.asarray(value_of(low_node, leaf_values, xp))[..., None]
    high = xp.asarray(value_of(high_node, leaf_values, xp))[..., None]

    # The rule is given on [−1, 1], so that the weights of one panel add up to 2.
    points, weights = np.polynomial.legendre.leggauss(_POINTS_PER_PANEL)
    fractions = ((np.arange(_PANELS)[:, None] + (points + 1) / 2) / _PANELS).ravel()

    def values_at_points(kind: str, name: Any) -> Any:
        if kind == "lag":
            return low + (high - low) * fractions
        return xp.asarray(leaf_values(kind, name))[..., None]

    widths = (high - low) * np.tile(weights, _PANELS) / (2 * _PANELS)
    return xp.sum(widths * value_of(integrand, values_at_points, xp), -1)


def _value_of_call(function: str | UserFunction, arguments: list[Any], xp: ModuleType) -> Any:
    if isinstance(function, UserFunction):
        if xp is not np:
            return xp.asarray(function.function(*arguments), float)
        # Models are traced in float64. JAX 0.10.2 remembers the precision in which it first saw a
        # NumPy array, so a table inside the function fails if it is then called in float32.
        with jax.enable_x64(True):
            return np.asarray(function.function(*arguments), float)
    if function in STEPS:
        return xp.where(getattr(xp, STEPS[function])(*arguments), 1.0, 0.0)
    if function == "Gamma":
        import scipy.special  # slow to import, and rarely needed

        return (scipy if xp is np else jax.scipy).special.gamma(*arguments)
    return getattr(xp, FUNCTIONS[function])(*arguments)
