"""Turn each integral over the past into one of the distributed delays that a `Model` has.

A model knows the weighted *mean* of a function f of its past states, so we write

    ∫ k(s) f(x(t − s)) ds  =  mass · mean,    where mass = ∫ k(s) ds.

The mass depends on the parameters alone, and becomes a hidden parameter. The mean is a `Window` if
the limits are finite. Over all of the past, k must be a gamma kernel c sᵐ exp(−a s). For a whole
number m that is a `GammaKernel`, which the model simulates exactly by a chain of m + 1 stages (the
linear chain trick). For any other m it is a `FractionalGammaKernel`, which adds a few branches to
such a chain. Only for an m too large for a chain is it a window, so long that the rest is
negligible.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._terms.kernels import (
    MOST_FRACTIONAL_STAGES,
    MOST_STAGES,
    FractionalGammaKernel,
    GammaKernel,
    KernelDefinition,
    Window,
)
from .edition import Edition
from .functions import KernelWeight, Rate
from .printing import Printer
from .probing import GENERIC_VALUE
from .tree import (
    Leaf,
    MistakeError,
    Node,
    factors,
    inverse,
    negative,
    number,
    optional_total,
    parameter,
    product,
    substituted,
    summands,
    total,
    value_of,
)

_MOST_KERNELS = 64  # each adds to the memory and the work of every path
# A window that ends at the lag (24 + 3 · shape) / a leaves out under 1e-9 of a gamma kernel.
_TAIL_LENGTH = 24
_TAIL_LENGTH_PER_SHAPE = 3
_SIGN_CHECK_POINTS = 99  # the lags at which a window's kernel is checked for its sign


class _Integrand(NamedTuple):
    """One term of an integrand: coefficient · kernel(s) · averaged(the states at t − s).

    The coefficient may read the present states, but not the lag.
    """

    coefficient: Node
    kernel: Node
    averaged: Node


class _Delay(NamedTuple):
    """One distributed delay.

    Attributes:
        stages: The length of the chain for a gamma kernel, or None for a `Window`.
        weight: The kernel of a window, or None if it is flat.
        averaged: The function f, written in the present states.
        state: A kernel averages a vector with an entry for each state. This entry holds f.
    """

    stages: int | None
    weight: Node | None
    averaged: Node
    state: str


class DistributedDelays:
    """Collects the distributed delays of one model, as `without_integrals` meets them.

    Attributes:
        formulas: The expression for each hidden parameter: a mass, a rate, a shape or a limit.
        fixed: The user's parameters that set the length of a chain, and so cannot change later.
    """

    def __init__(self, params: Mapping[str, float], edition: Edition) -> None:
        self._params = params
        self._edition = edition
        self._delays: dict[str, _Delay] = {}
        self._replacements: dict[str, Node] = {}  # by their text, so that equal integrals are one
        self.formulas: dict[str, Node] = {}
        self.fixed: set[str] = set()

    def without_integrals(self, node: Node) -> Node:
        """Replace each integral over past states by its mass times its mean."""
        if not node.symbols("lagged"):
            return node
        if node.kind != "integral":
            parts = map(self.without_integrals, node.args)
            return product(parts) if node.kind == "mul" else node.with_args(parts)

        low, high, integrand = node.args
        terms = []
        for coefficient, kernel, averaged in _separated(integrand, high.is_number(math.inf)):
            text = "; ".join(map(Printer({}), (low, high, kernel, averaged)))
            if text not in self._replacements:
                self._replacements[text] = self._add_delay(low, high, kernel, averaged)
            terms.append(product([coefficient, self._replacements[text]]))
        return total(terms)

    def expressions(self) -> Iterator[Node]:
        """Yield the expressions that a run evaluates for these delays."""
        for delay in self._delays.values():
            yield delay.averaged
            if delay.weight:
                yield delay.weight

    def option(self, states: Sequence[str], renamed: Sequence[str]) -> dict[str, KernelDefinition]:
        """Return the model's option `kernels`. The arguments are as for `Rate`."""
        kernels: dict[str, KernelDefinition] = {}
        for name, delay in self._delays.items():
            of = None  # by default a kernel averages the states themselves
            if delay.averaged.kind != "state":
                entries = [
                    delay.averaged if state == delay.state else number(0) for state in states
                ]
                of = Rate(entries, states, renamed)
            shape = self.formulas.get(f"{name}_shape")
            if delay.stages and shape is not None:
                kernels[name] = FractionalGammaKernel(
                    rate=f"{name}_rate",
                    shape=f"{name}_shape",
                    stages=delay.stages,
                    shape_sources=tuple(sorted(shape.symbols("param"))),
                    of=of,
                )
            elif delay.stages:
                kernels[name] = GammaKernel(f"{name}_rate", delay.stages, of=of)
            else:
                weight = (
                    KernelWeight(Rate([delay.weight], states, renamed)) if delay.weight else None
                )
                kernels[name] = Window(f"{name}_end", f"{name}_start", weight=weight, of=of)
        return kernels

    def _add_delay(self, low: Node, high: Node, kernel: Node, averaged: Node) -> Node:
        """Add the delay for ∫ kernel · averaged ds, and return the tree of mass · mean."""
        at = averaged.at
        if len(self._delays) >= _MOST_KERNELS:
            raise MistakeError(at, f"the limit is {_MOST_KERNELS} distributed delays.")
        name = f"_delay_{len(self._delays)}"
        if high.is_number(math.inf):
            stages = self._add_gamma_formulas(name, low, kernel)
        else:
            stages = None
            self._add_window_formulas(name, low, high, kernel, at)

        past_states = averaged.symbols("lagged")
        as_present = {Leaf("lagged", state): Node("state", at, state) for state in past_states}
        delay = _Delay(
            stages=stages,
            weight=None if stages or kernel.is_number(1) else kernel,
            averaged=substituted(averaged, as_present),
            state=min(past_states),
        )
        self._delays[name] = delay
        return product([parameter(f"{name}_mass", at), Node("past", at, (delay.state, name))])

    def _add_window_formulas(self, name: str, low: Node, high: Node, kernel: Node, at: int) -> None:
        # The two ends are left out, since a kernel may be singular there.
        lags = np.linspace(self._value(low), self._value(high), _SIGN_CHECK_POINTS)[1:-1]
        if not np.all(self._value(kernel, lags) >= 0):
            raise MistakeError(kernel.at, "a kernel must be finite and >= 0. Split the integral.")
        self.formulas[f"{name}_start"] = low
        self.formulas[f"{name}_end"] = high
        self.formulas[f"{name}_mass"] = Node("integral", at, args=[low, high, kernel])

    def _add_gamma_formulas(self, name: str, low: Node, kernel: Node) -> int | None:
        """Return the number of stages, or None if a long window must serve instead."""
        power, rate = _power_and_rate(kernel)
        shape = total([power, number(1)])
        shape_value = float(self._value(shape))
        if not (low.is_number(0) and shape_value >= 1):
            raise MistakeError(
                kernel.at, "a gamma kernel must start at the lag 0, and be finite there."
            )

        stages = None
        if shape_value % 1 == 0 and shape_value <= MOST_STAGES:
            stages = int(shape_value)
            self.fixed |= shape.symbols("param")
        # The first edition took a window for all other shapes. That cuts off the kernel's tail,
        # and so misjudges a species that falls nearly as fast as the kernel does.
        elif self._edition.takes_new_reading():
            if shape_value <= MOST_FRACTIONAL_STAGES + 1:
                # A shape that reads a parameter may change later, so its chain is made longest.
                largest_shape = math.inf if shape.symbols("param") else shape_value
                stages = int(min(largest_shape, MOST_FRACTIONAL_STAGES))
                self.formulas[f"{name}_shape"] = shape
            else:
                # With so large a shape the tail cannot matter, but it could with a smaller one.
                self.fixed |= shape.symbols("param")

        if stages:
            self.formulas[f"{name}_rate"] = rate
        else:
            length = total([number(_TAIL_LENGTH), product([number(_TAIL_LENGTH_PER_SHAPE), shape])])
            self.formulas[f"{name}_start"] = low
            self.formulas[f"{name}_end"] = product([length, inverse(rate)])

        # The mass is c Γ(m + 1) / a^(m + 1). Since k(1/a) = c / (e aᵐ), we need not find c.
        at_inverse_rate = substituted(kernel, {Leaf("lag", "s"): inverse(rate)})
        gamma_of_shape = Node("call", 0, "Gamma", [shape])
        mass = product([at_inverse_rate, number(math.e), gamma_of_shape, inverse(rate)])
        self.formulas[f"{name}_mass"] = mass
        return stages

    def _value(self, node: Node, lag: np.ndarray | float = 0.0) -> np.ndarray:
        def leaf_value(kind: str, name: Any) -> Any:
            return lag if kind == "lag" else np.float64(self._params.get(name, GENERIC_VALUE))

        with np.errstate(all="ignore"):
            return value_of(node, leaf_value, np)


def _separated(integrand: Node, is_endless: bool) -> Iterator[_Integrand]:
    """Write an integrand as a sum of terms in which the lag, the past and the present are apart."""
    for term in summands(integrand):
        parts = factors(term)
        sign = [negative(number(1))] if term.kind == "neg" else []
        mixed = next((part for part in parts if _must_be_opened(part, is_endless)), None)
        if mixed and mixed.kind == "add":
            parts.remove(mixed)
            opened = total(product([summand, *sign, *parts]) for summand in summands(mixed))
            yield from _separated(opened, is_endless)
        elif mixed or not term.symbols("lagged"):
            raise MistakeError(
                term.at,
                "each term of an integral must be a function of the lag times one of the past "
                "states, such as k(s) x(t − s) y(t − s). Factor it so.",
            )
        else:
            constant_parts = [part for part in parts if not part.symbols("lag", "lagged")]
            yield _Integrand(
                coefficient=product([*sign, *constant_parts]),
                kernel=product(part for part in parts if part.symbols("lag")),
                averaged=product(part for part in parts if part.symbols("lagged")),
            )


def _must_be_opened(factor: Node, is_endless: bool) -> bool:
    """Test for a factor that reads two of the lag, the past and the present.

    Over all of the past a sum of kernels must be opened too, since each is a delay of its own.
    """
    reads_lag = bool(factor.symbols("lag"))
    reads_past = bool(factor.symbols("lagged"))
    reads_present = bool(factor.symbols("state", "time", "past"))
    is_mixed = [reads_lag, reads_past, reads_present].count(True) > 1
    return is_mixed or (is_endless and reads_lag and factor.kind == "add")


def _power_and_rate(kernel: Node) -> tuple[Node, Node]:
    """Find m and a in a kernel c sᵐ exp(−a s), or refuse it."""
    refusal = MistakeError(
        kernel.at,
        "over all of the past, a kernel must be made of terms c s^m e^(−a s). For any other, "
        "give the integral a finite limit, so far back that the kernel is negligible there.",
    )
    powers = [number(0)]
    rates = []
    for factor in factors(kernel):
        if factor.is_call_of("exp") and (slope := _slope_in_lag(factor.args[0])):
            rates.append(negative(slope))
            continue
        base, exponent = factor.args if factor.kind == "pow" else (factor, number(1))
        kinds_with_lag = [part.kind for part in factors(base) if part.symbols("lag")]
        if kinds_with_lag != ["lag"] or exponent.symbols("lag"):
            raise refusal
        powers.append(exponent)
    if not rates:
        raise refusal
    return total(powers), total(rates)


def _slope_in_lag(node: Node) -> Node | None:
    """Return a if the expression is a s + b, where s is the lag. Otherwise return None."""
    slopes = []
    for term in summands(node):
        with_lag = [part for part in factors(term) if part.symbols("lag")]
        constants = [part for part in factors(term) if not part.symbols("lag")]
        if not with_lag:
            continue
        if len(with_lag) > 1 or with_lag[0].kind not in ("lag", "add"):
            return None
        inner_slope = number(1) if with_lag[0].kind == "lag" else _slope_in_lag(with_lag[0])
        if inner_slope is None:
            return None
        slope = product([inner_slope, *constants])
        slopes.append(negative(slope) if term.kind == "neg" else slope)
    return optional_total(slopes)
