"""Expressions, and their values."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.scipy.special
import numpy as np

MOST_DEPTH, MOST_NODES = 120, 50_000
FUNCTIONS = {
    **{name: name for name in "exp log sqrt sin cos tan sinh cosh tanh abs".split()},
    **{"ln": "log", "log10": "log10", "atan": "arctan", "arctan": "arctan", "floor": "floor"},
    **{"min": "minimum", "max": "maximum", "mod": "mod", "Gamma": "gamma"},
}
"""With their names in NumPy."""
STEPS = {"<": "less", "≤": "less_equal", ">": "greater", "≥": "greater_equal"}
"""The comparisons, which are 1 where they hold and else 0."""
BINARY = ("min", "max", "mod")
Leaf = tuple[str, Any]


class MistakeError(ValueError):
    """In the text, at the offset `at`."""

    def __init__(self, at: int, message: str) -> None:
        super().__init__(message)
        self.at = at


class Given(NamedTuple):
    """A Python function that the user has put in `params`."""

    name: str
    function: Callable[..., Any]


class Node:
    """`kind` is an operation (add, neg, mul, inv, pow, call, integral), or the kind of a leaf.

    Leaves are a number, a param, a state, a past (state, delay), the time, or a diff such as dt.
    An integral's arguments are its limits and its body, where the leaves are also the lag s and a
    state that is lagged by s.
    `leaves` holds all but the numbers among those below it.
    """

    def __init__(self, kind: str, at: int, value: Any = None, args: Iterable["Node"] = ()) -> None:
        self.kind, self.at, self.value, self.args = kind, at, value, tuple(args)
        self.size: int = 1 + sum(x.size for x in self.args)
        self.depth: int = 1 + max((x.depth for x in self.args), default=0)
        own = [] if self.args or kind == "number" else [(kind, value)]
        self.leaves: frozenset[Leaf] = frozenset(own).union(*(x.leaves for x in self.args))
        if self.depth > MOST_DEPTH or self.size > MOST_NODES:
            raise MistakeError(
                at,
                f"written out, this expression passes the limit of {MOST_NODES:,} symbols, or of "
                f"{MOST_DEPTH} operations within one another. Simplify it.",
            )

    def named(self, *kinds: str) -> set[Any]:
        return {value for kind, value in self.leaves if kind in kinds}

    def with_args(self, args: Iterable["Node"]) -> "Node":
        return Node(self.kind, self.at, self.value, args)

    @property
    def is_one(self) -> bool:
        return self.kind == "number" and self.value == 1


def number(value: float, at: int = 0) -> Node:
    return Node("number", at, value)


def negative(x: Node) -> Node:
    return x.args[0] if x.kind == "neg" else Node("neg", x.at, None, [x])


def total(terms: Iterable[Node | None]) -> Any:
    """None for no terms."""
    found = [x for x in terms if x is not None]
    return Node("add", found[0].at, None, found) if len(found) > 1 else next(iter(found), None)


def product(factors: Iterable[Node]) -> Node:
    """Flat, with any sign in front."""
    given, found, negated = list(factors), list[Node](), False
    for x in given:
        x, negated = (x.args[0], not negated) if x.kind == "neg" else (x, negated)
        found += x.args if x.kind == "mul" else [x] * (not x.is_one)
    at = min((x.at for x in given), default=0)
    whole = Node("mul", at, None, found) if len(found) > 1 else next(iter(found), number(1, at))
    return negative(whole) if negated else whole


def inverse(x: Node) -> Node:
    return Node("inv", x.at, None, [x])


def summands(x: Node) -> list[Node]:
    if x.kind == "neg":
        return list(map(negative, summands(x.args[0])))
    return [term for part in x.args for term in summands(part)] if x.kind == "add" else [x]


def substituted(x: Node, new: Mapping[Leaf, Node]) -> Node:
    # A definition is one node wherever it is used, and is worked through once.
    done: dict[int, Node] = {}

    def one(x: Node) -> Node:
        if not x.leaves & new.keys():
            return x
        if id(x) not in done:
            done[id(x)] = x.with_args(map(one, x.args)) if x.args else new[x.kind, x.value]
        return done[id(x)]

    return one(x)


def factors(x: Node) -> list[Node]:
    """Those of a product, without its sign."""
    whole = x.args[0] if x.kind == "neg" else x
    return list(whole.args) if whole.kind == "mul" else [whole]


def _integral(x: Node, leaf: Callable[[str, Any], Any], xp: Any) -> Any:
    """Over the lag, by Gauss's rule on many panels. The points lie on a new last axis."""
    nodes, weights = np.polynomial.legendre.leggauss(4)
    shares = ((np.arange(256)[:, None] + (nodes + 1) / 2) / 256).ravel()
    low, high = (xp.asarray(value_of(y, leaf, xp))[..., None] for y in x.args[:2])

    def inner(kind: str, name: Any) -> Any:
        return (
            low + (high - low) * shares
            if kind == "lag"
            else xp.asarray(leaf(kind, name))[..., None]
        )

    return xp.sum((high - low) * np.tile(weights, 256) / 512 * value_of(x.args[2], inner, xp), -1)


def _called(name: Any, arguments: list[Any], xp: Any) -> Any:
    if isinstance(name, Given):
        if xp is not np:
            return xp.asarray(name.function(*arguments), float)
        # Models are traced in float64. JAX 0.10.2 remembers the precision in which it first saw a
        # NumPy array, so a table inside the function fails if it is then called in float32.
        with jax.enable_x64(True):
            return np.asarray(name.function(*arguments), float)
    if name in STEPS:
        return xp.where(getattr(xp, STEPS[name])(*arguments), 1.0, 0.0)
    if name == "Gamma":
        import scipy.special

        return (scipy if xp is np else jax.scipy).special.gamma(*arguments)
    return getattr(xp, FUNCTIONS[name])(*arguments)


def value_of(x: Node, leaf: Callable[[str, Any], Any], xp: Any) -> Any:
    """In NumPy or JAX."""
    if not x.args:
        return xp.asarray(float(x.value)) if x.kind == "number" else leaf(x.kind, x.value)
    if x.kind in ("add", "mul"):
        found = value_of(x.args[0], leaf, xp)
        for y in x.args[1:]:
            undone = y.kind == ("neg" if x.kind == "add" else "inv")
            other = value_of(y.args[0] if undone else y, leaf, xp)
            if x.kind == "add":
                found = found - other if undone else found + other
            else:
                found = found / other if undone else found * other
        return found
    if x.kind == "integral":
        return _integral(x, leaf, xp)
    first, *rest = [value_of(y, leaf, xp) for y in x.args]
    if x.kind == "pow":
        whole = x.args[1].kind == "number" and x.args[1].value % 1 == 0
        return first ** int(x.args[1].value) if whole else xp.power(first, rest[0])
    if x.kind == "call":
        return _called(x.value, [first, *rest], xp)
    return -first if x.kind == "neg" else xp.divide(1.0, first)
