"""Turn each integral over the past into a kernel's mean, times that kernel's mass."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._terms.kernels import MOST_STAGES, GammaKernel, Window
from .functions import Rate, Weight
from .lags import is_infinite
from .printing import Printer
from .tree import (
    MistakeError,
    Node,
    factors,
    inverse,
    negative,
    number,
    product,
    substituted,
    summands,
    total,
    value_of,
)

_PAST, _PRESENT = ("lagged",), ("state", "time", "past")
_MOST_KERNELS = 64


class _Kernel(NamedTuple):
    weight: Node | None  # of a window
    shape: int  # of a gamma kernel; 0 for a window
    of: Node  # what is averaged, in the present states
    state: str  # the entry that holds it


def _separated(body: Node, is_endless: bool) -> Iterator[tuple[Node, Node, Node]]:
    """The body as a sum of products of a constant, a function of the lag, and one of the past."""
    for term in summands(body):
        parts, sign = factors(term), [negative(number(1))] * (term.kind == "neg")
        kinds = [
            (bool(x.named("lag")), bool(x.named(*_PAST)), bool(x.named(*_PRESENT))) for x in parts
        ]
        mixed = [
            k
            for k, x in enumerate(kinds)
            if sum(x) > 1 or (x[0] and is_endless and parts[k].kind == "add")
        ]
        if mixed and parts[mixed[0]].kind == "add":
            others = [*sign, *parts[: mixed[0]], *parts[mixed[0] + 1 :]]
            yield from _separated(
                total(product([x, *others]) for x in summands(parts[mixed[0]])), is_endless
            )
        elif mixed or not any(x[1] for x in kinds):
            raise MistakeError(
                term.at,
                "each term of an integral must be a function of the lag times one of the past "
                "states, such as k(s) x(t − s) y(t − s). Factor it so.",
            )
        else:
            pairs = list(zip(parts, kinds, strict=True))
            constant = product([*sign, *(x for x, kind in pairs if not any(kind[:2]))])
            yield constant, *(product(x for x, kind in pairs if kind[k]) for k in (0, 1))  # type: ignore[misc]


def _slope(x: Node) -> Node | None:
    """a, if x is a times the lag plus a constant; else None."""
    found = []
    for term in (y for y in summands(x) if y.named("lag")):
        own = [y for y in factors(term) if y.named("lag")]
        inner = (
            number(1) if own[0].kind == "lag" else _slope(own[0]) if own[0].kind == "add" else None
        )
        if len(own) > 1 or inner is None:
            return None
        whole = product([inner, *(y for y in factors(term) if not y.named("lag"))])
        found.append(negative(whole) if term.kind == "neg" else whole)
    return total(found)


def _gamma_form(weight: Node) -> tuple[Node, Node]:
    """The power m and the rate a of a weight that is a constant times s^m e^(−a s)."""
    powers, rates = [number(0)], []
    for x in factors(weight):
        base, exponent = x.args if x.kind == "pow" else (x, number(1))
        slope = _slope(x.args[0]) if (x.kind, x.value) == ("call", "exp") else None
        if slope:
            rates.append(negative(slope))
        elif [y.kind for y in factors(base) if y.named("lag")] == ["lag"] and not exponent.named(
            "lag"
        ):
            powers.append(exponent)
        else:
            rates = []
            break
    if not rates:
        raise MistakeError(
            weight.at,
            "over all of the past, a kernel must be made of terms c s^m e^(−a s). For any other, "
            "give the integral a finite limit, so far back that the kernel is negligible there.",
        )
    return total(powers), total(rates)


class Distributed:
    """`ties` gives the kernels' numbers, and `fixed` the parameters that set a chain's length."""

    def __init__(self, params: Mapping[str, float]) -> None:
        self.params = params
        self.kernels: dict[str, _Kernel] = {}
        self.ties: dict[str, Node] = {}
        self.fixed: set[str] = set()
        self.seen: dict[str, Node] = {}

    def _value(self, x: Node, lag: np.ndarray | float = 0.0) -> np.ndarray:
        with np.errstate(all="ignore"):
            return value_of(
                x,
                lambda kind, name: (
                    lag if kind == "lag" else np.float64(self.params.get(name, 0.37))
                ),
                np,
            )

    def _gamma(self, low: Node, weight: Node, name: str) -> tuple[int, Node]:
        """The shape, or 0 if it is no whole number and a long window must serve; and the mass."""
        power, rate = _gamma_form(weight)
        shape = total([power, number(1)])
        size = float(self._value(shape))
        if (low.kind, low.value) != ("number", 0) or not size >= 1:
            raise MistakeError(
                weight.at, "a gamma kernel must start at the lag 0, and be finite there."
            )
        # The constant follows from the weight's value at the lag 1 / a.
        peak = substituted(weight, {("lag", "s"): inverse(rate)})
        mass = product([peak, number(math.e), Node("call", 0, "Gamma", [shape]), inverse(rate)])
        if size % 1 == 0 and size <= MOST_STAGES:
            self.fixed |= shape.named("param")
            self.ties[f"{name}_rate"] = rate
            return int(size), mass
        far = total([number(24), product([number(3), shape])])  # it leaves out under 1e-9
        self.ties |= {f"{name}_start": low, f"{name}_end": product([far, inverse(rate)])}
        return 0, mass

    def _mean_times_mass(self, low: Node, high: Node, weight: Node, past: Node) -> Node:
        name, at = f"_delay_{len(self.kernels)}", past.at
        if len(self.kernels) >= _MOST_KERNELS:
            raise MistakeError(at, f"the limit is {_MOST_KERNELS} distributed delays.")
        if is_infinite(high):
            shape, mass = self._gamma(low, weight, name)
        else:
            shape, mass = 0, Node("integral", at, None, [low, high, weight])
            self.ties |= {f"{name}_start": low, f"{name}_end": high}
            if not np.all(
                self._value(weight, np.linspace(self._value(low), self._value(high), 99)[1:-1]) >= 0
            ):
                raise MistakeError(
                    weight.at, "a kernel must be finite and >= 0. Split the integral."
                )
        self.ties[f"{name}_mass"] = mass
        of = substituted(past, {("lagged", x): Node("state", at, x) for x in past.named("lagged")})
        state = min(past.named("lagged"))
        self.kernels[name] = _Kernel(None if shape or weight.is_one else weight, shape, of, state)
        return product([Node("param", at, f"{name}_mass"), Node("past", at, (state, name))])

    def lowered(self, x: Node) -> Node:
        """With no integral left."""
        if not x.named("lagged"):
            return x
        if x.kind != "integral":
            parts = map(self.lowered, x.args)
            return product(parts) if x.kind == "mul" else x.with_args(parts)
        (low, high, body), terms = x.args, []
        for constant, weight, past in _separated(body, is_infinite(high)):
            text = "; ".join(map(Printer({}), (low, high, weight, past)))
            if text not in self.seen:
                self.seen[text] = self._mean_times_mass(low, high, weight, past)
            terms.append(product([constant, self.seen[text]]))
        return total(terms)

    def options(
        self, states: Sequence[str], borrowed: Sequence[str]
    ) -> dict[str, GammaKernel | Window]:
        found: dict[str, GammaKernel | Window] = {}
        for name, (weight, shape, past, state) in self.kernels.items():
            entries = [past if x == state else number(0) for x in states]
            of = None if past.kind == "state" else Rate(entries, states, borrowed)
            if shape:
                found[name] = GammaKernel(f"{name}_rate", shape, of=of)
            else:
                own = Weight(Rate([weight], states, borrowed)) if weight else None
                found[name] = Window(f"{name}_end", f"{name}_start", weight=own, of=of)
        return found
