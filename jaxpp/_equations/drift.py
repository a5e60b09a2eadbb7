"""Split the drift of a state x into x · growth + inflow, the form that a `Model` takes.

    r x (1 − x/K) + b y − h x/(1 + x)    gives    growth = r (1 − x/K) − h/(1 + x),  inflow = b y

The solver keeps x positive as long as the inflow is >= 0. So every loss must go into the growth,
which it can if it vanishes with x. A loss that goes on when x is 0 is refused.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from .printing import Printer
from .probing import Probe
from .tree import (
    MistakeError,
    Node,
    inverse,
    negative,
    number,
    optional_total,
    product,
    summands,
    total,
    unsigned,
)

# Terms that cancel may leave a sum below 0 by this fraction of their size, through rounding.
_ROUNDING = 1e-12
# Stands for an infinite sample, so that samples can be added without giving NaN.
_HUGE = 1e300
_LONGEST_QUOTE = 200  # characters of a term in a message


class Division(NamedTuple):
    """An expression as x · quotient + remainder, for a state x. None stands for 0."""

    quotient: Node | None
    remainder: Node | None


class SplitDrift(NamedTuple):
    """A drift as x · growth + inflow. None stands for 0.

    With `has_delayed_loss`, the inflow holds a loss that reads the past, such as juveniles that
    mature after a fixed time. Only a run can show whether that takes x below 0.
    """

    growth: Node | None
    inflow: Node | None
    has_delayed_loss: bool


def divide(node: Node, state: str) -> Division:
    """Take the factor `state` out of an expression, as far as its form shows that factor."""
    if state not in node.symbols("state"):
        return Division(None, node)
    if node.kind == "state":
        return Division(number(1, node.at), None)
    if node.kind == "neg":
        quotient, remainder = divide(unsigned(node), state)
        return Division(quotient and negative(quotient), remainder and negative(remainder))
    if node.kind == "add":
        quotients, remainders = zip(*(divide(term, state) for term in node.args), strict=True)
        return Division(optional_total(quotients), optional_total(remainders))
    if node.kind == "mul":
        return _divide_product(node, state)
    if node.kind == "pow":
        return _divide_power(node, state)
    return Division(None, node)


def _divide_power(node: Node, state: str) -> Division:
    """Use (x q)ⁿ = x · q (x q)ⁿ⁻¹, for a number n >= 1."""
    base, exponent = node.args
    if exponent.kind != "number" or not exponent.value >= 1:
        return Division(None, node)
    quotient, remainder = divide(base, state)
    if remainder or not quotient:
        return Division(None, node)
    if exponent.value == 1:
        return Division(product([quotient]), None)
    lowered = base if exponent.value == 2 else node.with_args([base, number(exponent.value - 1)])
    return Division(product([quotient, lowered]), None)


def _divide_product(node: Node, state: str) -> Division:
    factors = node.args
    divisions = [divide(factor, state) for factor in factors]
    for k, (quotient, remainder) in enumerate(divisions):
        if quotient and not remainder:
            return Division(product([*factors[:k], quotient, *factors[k + 1 :]]), None)

    # Every factor f = x q + r has a remainder. Then f₁ f₂ = x (q₁ f₂ + r₁ q₂) + r₁ r₂, and so on.
    remainders = [remainder for _, remainder in divisions if remainder]
    quotient_terms = [
        product([*remainders[:k], quotient, *factors[k + 1 :]])
        for k, (quotient, _) in enumerate(divisions)
        if quotient
    ]
    return Division(optional_total(quotient_terms), product(remainders))


def per_head(node: Node, state: str) -> Node:
    """Return the expression divided by the state, with a real division only where it is needed."""
    quotient, remainder = divide(node, state)
    if remainder is None:
        return total([quotient])
    return total([quotient, product([remainder, inverse(Node("state", node.at, state))])])


def split_drift(drift: Node, state: str, probe: Probe, show: Printer) -> SplitDrift:
    """Split the drift of a state. `show` prints the term that a refusal quotes."""
    if not np.isfinite(probe.values(drift)).any():
        raise MistakeError(drift.at, f"the drift of {state} is never finite. Look for a 1/0.")
    growth, remainder = divide(drift, state)

    # The remainder may still hold losses that vanish with the state, such as −√x or −(1 − e^(−x)).
    losses = []
    inflows = []
    waiting = deque(summands(remainder) if remainder else [])
    while waiting:
        term = waiting.popleft()
        is_loss = state in term.symbols("state") and probe.can_be_negative(term)
        if is_loss and probe.vanishes(term, state):
            losses.append(per_head(term, state))
        elif is_loss and (parts := _multiplied_out(term, state)):
            waiting += parts
        else:
            inflows.append(term)

    has_delayed_loss = _check_inflow(inflows, state, probe, show)
    return SplitDrift(optional_total([growth, *losses]), optional_total(inflows), has_delayed_loss)


def _multiplied_out(term: Node, state: str) -> list[Node]:
    """Turn c (a + b) into [a c, b c], if just one factor is a sum that holds the state; else []."""
    if unsigned(term).kind != "mul":
        return []
    factors = list(unsigned(term).args)
    sums = [
        factor for factor in factors if factor.kind == "add" and state in factor.symbols("state")
    ]
    if len(sums) != 1:
        return []
    (bracket,) = sums
    factors.remove(bracket)
    signed_bracket = negative(bracket) if term.kind == "neg" else bracket
    return [product([part, *factors]) for part in summands(signed_bracket)]


def _check_inflow(terms: list[Node], state: str, probe: Probe, show: Printer) -> bool:
    """Refuse an inflow that is negative when the state is 0. Return whether it has a delayed loss.

    A delayed loss is what an earlier gain has become, so its sign alone says nothing. We allow it.
    """
    if not terms:
        return False
    at_zero = [probe.values(term, absent=state) for term in terms]
    values = np.nan_to_num(at_zero, posinf=_HUGE, neginf=-_HUGE)  # (terms, samples)
    is_delayed = np.array([bool(term.symbols("past")) for term in terms])
    is_delayed_loss = is_delayed[:, None] & (values < 0)
    values = np.where(is_delayed_loss, 0, values)

    is_negative = values.sum(axis=0) < -_ROUNDING * abs(values).sum(axis=0)
    if is_negative.any():
        first_bad_sample = values[:, is_negative.argmax()]
        culprit = terms[int(first_bad_sample.argmin())]
        raise MistakeError(
            culprit.at,
            f"the term {show(culprit)[:_LONGEST_QUOTE]} could take {state} below 0, as it acts "
            f"when {state} is 0. If the loss stops once {state} is gone, multiply it by "
            f"({state} > 0). If {state} is no density and may be negative, name it in signed=.",
        )
    return bool(is_delayed_loss.any())
