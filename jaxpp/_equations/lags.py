"""Bring an integral over the past to one form: over the lag s, of states at t − s."""

import math

from .printing import Printer
from .tree import MistakeError, Node, negative, number, substituted, summands, total

_FORM = "Write it as ∫_0^τ k(s) x(t − s) ds, or as ∫_{t−τ}^t k(t − s) x(s) ds."


def _cancelled(x: Node) -> Node:
    """Without the terms of any sum that cancel, as the two t in t − (t − s) do."""
    if x.kind not in ("add", "neg"):
        return x.with_args(map(_cancelled, x.args)) if x.named("time") and x.args else x
    show, kept = Printer({}), list[Node]()
    for term in summands(x):
        term = negative(_cancelled(term.args[0])) if term.kind == "neg" else _cancelled(term)
        opposite = (
            y
            for y in kept
            if not y.named("past")
            and not term.named("past", "at")
            and show(y) == show(negative(term))
        )
        if other := next(opposite, None):
            kept.remove(other)
        elif term.kind != "number" or term.value:
            kept += [term] * (
                term.kind != "neg" or term.args[0].kind != "number" or term.args[0].value != 0
            )
    return total(kept) or number(0, x.at)


def is_infinite(x: Node) -> bool:
    return x.kind == "number" and x.value == math.inf


def over_lags(low: Node, high: Node, variable: str, body: Node, at: int) -> Node:
    """`body` has the leaves ("dummy", variable), and ("at", (state, time)) for the past."""
    times = {Printer({})(time): time for _, time in body.named("at")}
    if len(times) != 1 or body.named("past", "lagged", "diff"):
        raise MistakeError(at, f"an integral must read the states at one past time. {_FORM}")
    (time,), now, lag = times.values(), Node("time", at, "t"), Node("lag", at, "s")
    own = [x for x in summands(time) if x.named("dummy")]
    rest = [x for x in summands(time) if not x.named("dummy")]
    falls = own[0].kind == "neg"
    if len(own) > 1 or (negative(own[0]) if falls else own[0]).kind != "dummy":
        raise MistakeError(time.at, f"this time is not read. {_FORM}")

    def lag_at(limit: Node) -> Node:
        moved = limit if falls else negative(limit)
        return (
            moved if is_infinite(moved) else _cancelled(total([now, *map(negative, rest), moved]))
        )

    first, last = map(lag_at, (low, high) if falls else (high, low))
    value = total([now, negative(lag), *map(negative, rest)])
    new = {("at", x): Node("lagged", at, x[0]) for x in body.named("at")}
    new["dummy", variable] = _cancelled(negative(value) if falls else value)
    if (first.named("time", "state", "past") | last.named("time", "state", "past")) or is_infinite(
        first
    ):
        raise MistakeError(at, f"the window of this integral must keep its length. {_FORM}")
    return Node("integral", at, None, [first, last, _cancelled(substituted(body, new))])
