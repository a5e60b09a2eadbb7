"""Read integrals over the past, and bring them all to one form.

Papers integrate over the lag, or over the past time itself. These two are the same:

    ∫_0^τ k(s) x(t − s) ds        ∫_{t−τ}^t k(t − s) x(s) ds

We always give the first: a tree of the kind "integral", in which the lag s is a leaf of the kind
"lag", and x(t − s) one of the kind "lagged".
"""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from .grammar import Word, limits, outside_brackets, word_at
from .printing import Printer
from .tree import (
    Leaf,
    MistakeError,
    Node,
    negative,
    number,
    optional_total,
    substituted,
    summands,
    total,
    unsigned,
)

# The ds that ends an integral, with any factors that are joined to it, as in xds. It is never dt.
_ENDS_INTEGRAL = re.compile(r"(?P<factors>\w*)[dⅆ](?P<variable>[^\W\dt])")
_ADVICE = "Write it as ∫_0^τ k(s) x(t − s) ds, or as ∫_{t−τ}^t k(t − s) x(s) ds."


class Integral(NamedTuple):
    """The words of an integral, before they are read."""

    low: Sequence[Word]
    high: Sequence[Word]
    variable: str
    integrand: Sequence[Word]


def with_integrals_as_words(words: Sequence[Word]) -> list[Word]:
    """Replace each integral by one word, whose meaning is an `Integral`.

    Its parts must be read apart from the rest, since its variable has a meaning only within it.
    """
    result: list[Word] = []
    k = 0
    while k < len(words):
        word = words[k]
        if word.type == "INTEGRAL":
            integral, k = _integral_at(words, k)
            result.append(Word("NAME", "∫", word.at, Leaf("integral", integral)))
        else:
            result.append(word)
            k += 1
    return result


def _integral_at(words: Sequence[Word], sign: int) -> tuple[Integral, int]:
    """Find the parts of the integral whose ∫ is at `sign`, and the index of the word after it."""
    low, high, first = limits(words, sign)
    for k in outside_brackets(words, first):
        is_d_apart = words[k].text == "d" and word_at(words, k + 1).type == "NAME"
        end = k + 2 if is_d_apart else k + 1
        match = _ENDS_INTEGRAL.fullmatch("".join(word.text for word in words[k:end]))
        if not (match and low and high):
            continue
        integrand = list(words[first:k])
        if match["factors"]:
            integrand.append(words[k]._replace(text=match["factors"]))
        # A product such as dy, of a rate d and a state y, is no ds unless y has come before it.
        if any(match["variable"] in word.text for word in integrand):
            return Integral(low, high, match["variable"], integrand), end
    raise MistakeError(
        words[sign].at,
        "this integral is not read. Write one over the past as ∫_0^τ x(t − s) ds, and one "
        "over marks as ∫ γ(u) x Ñ(dt, du).",
    )


def over_lags(low: Node, high: Node, variable: str, integrand: Node, at: int) -> Node:
    """Change an integral's variable v to the lag s.

    The integrand reads the states at one time, which is either offset + v or offset − v.
    Setting that time equal to t − s gives v in terms of s, and the limits of s.

    Args:
        low: The lower limit of v.
        high: Its upper limit.
        variable: The name of v, which stands in the integrand as a leaf of the kind "dummy".
        integrand: Its past states are leaves of the kind "at".
        at: The offset of the ∫ in the text.
    """
    time_terms = summands(_only_past_time(integrand, at))
    variable_term, *further = [term for term in time_terms if term.symbols("dummy")]
    if further or unsigned(variable_term).kind != "dummy":
        raise MistakeError(time_terms[0].at, f"this time is not read. {_ADVICE}")
    runs_backward = variable_term.kind == "neg"
    minus_offset = [negative(term) for term in time_terms if not term.symbols("dummy")]
    now = Node("time", at, "t")

    def lag_at(limit: Node) -> Node:
        """Return s = t − offset ± v, where v is at this limit."""
        signed_limit = limit if runs_backward else negative(limit)
        if signed_limit.is_number(math.inf):
            return signed_limit
        return _cancelled(total([now, *minus_offset, signed_limit]))

    shortest = lag_at(low if runs_backward else high)
    longest = lag_at(high if runs_backward else low)
    limits_move = any(lag.symbols("time", "state", "past") for lag in (shortest, longest))
    if limits_move or shortest.is_number(math.inf):
        raise MistakeError(at, f"the window of this integral must keep its length. {_ADVICE}")

    forward_value = total([now, negative(Node("lag", at, "s")), *minus_offset])
    value = negative(forward_value) if runs_backward else forward_value
    replacements = {Leaf("dummy", variable): _cancelled(value)}
    for state, time in integrand.symbols("at"):
        replacements[Leaf("at", (state, time))] = Node("lagged", at, state)
    in_lags = _cancelled(substituted(integrand, replacements))
    return Node("integral", at, args=[shortest, longest, in_lags])


def _only_past_time(integrand: Node, at: int) -> Node:
    show = Printer({})
    times = {show(time): time for _, time in integrand.symbols("at")}
    if len(times) != 1 or integrand.symbols("past", "lagged", "diff"):
        raise MistakeError(at, f"an integral must read the states at one past time. {_ADVICE}")
    (time,) = times.values()
    return time


def _cancelled(node: Node) -> Node:
    """Drop zeros and opposite terms from the sums that hold the time: t − (t − s) becomes s."""
    if node.kind not in ("add", "neg"):
        has_inner_time = node.args and node.symbols("time")
        return node.with_args(map(_cancelled, node.args)) if has_inner_time else node

    kept: list[Node] = []
    for summand in summands(node):
        simplified = _cancelled(unsigned(summand))
        term = negative(simplified) if summand.kind == "neg" else simplified
        opposite = next((other for other in kept if _are_opposite(other, term)), None)
        if opposite:
            kept.remove(opposite)
        elif not unsigned(term).is_number(0):
            kept.append(term)
    return optional_total(kept) or number(0, node.at)


def _are_opposite(first: Node, second: Node) -> bool:
    # We compare the printed terms. Past states with different delays would print alike here.
    if first.symbols("past") or second.symbols("past", "at"):
        return False
    show = Printer({})
    return show(first) == show(negative(second))
