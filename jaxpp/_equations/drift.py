"""Split a drift into u · growth + inflow, and refuse what could take a density below 0."""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from .printing import Printer
from .tree import MistakeError, Node, inverse, negative, number, product, summands, total, value_of

_SAMPLES = 2048


def divided(x: Node, state: str) -> tuple[Any, Any]:
    """a and b, or None for 0, such that x = state · a + b; with as much in a as its form shows."""
    if state not in x.named("state"):
        return None, x
    if x.kind == "state":
        return number(1, x.at), None
    if x.kind == "pow" and x.args[1].kind == "number" and x.args[1].value >= 1:
        (a, b), less = divided(x.args[0], state), x.args[1].value - 1
        lower = x.args[0] if less == 1 else x.with_args([x.args[0], number(less)])
        return (None, x) if b else (product([a, lower] if less else [a]), None)
    if x.kind not in ("add", "neg", "mul"):
        return None, x
    parts = [divided(y, state) for y in x.args]
    if x.kind == "neg":
        return parts[0][0] and negative(parts[0][0]), parts[0][1] and negative(parts[0][1])
    if x.kind == "add":
        return total(a for a, _ in parts), total(b for _, b in parts)
    for k, (a, b) in enumerate(parts):
        if b is None:
            return product([*x.args[:k], a, *x.args[k + 1 :]]), None
    rests = [b for _, b in parts]
    each = (product([*rests[:k], a, *x.args[k + 1 :]]) for k, (a, _) in enumerate(parts) if a)
    return total(each), product(rests)


def per_head(x: Node, state: str) -> Node:
    a, b = divided(x, state)
    return total([a, b and product([b, inverse(Node("state", x.at, state))])])


class Probe:
    """Values of terms at many densities and times, with the parameters that the user gave.

    A parameter of 0 is taken as positive, since a sweep will make it so.
    """

    def __init__(self, values: Mapping[str, float], show: Printer) -> None:
        self.values, self.show = values, show

    def __call__(self, x: Node, empty: str | None = None) -> np.ndarray:
        def leaf(kind: str, name: Any) -> Any:
            if kind == "param":
                return np.float64(self.values.get(name) or 0.37)
            random = np.random.default_rng(zlib.crc32(repr(name).encode()))
            decades = random.uniform(-1, 1, _SAMPLES) * np.geomspace(1, 20, _SAMPLES)
            return 10 ** (decades / 4 + 1 if kind == "time" else decades) * (name != empty)

        with np.errstate(all="ignore"):
            return np.broadcast_to(value_of(x, leaf, np), _SAMPLES)

    def vanishes(self, x: Node, state: str) -> bool:
        found = self(x, state)
        return bool(np.all((found == 0) | np.isnan(found)))

    def refuse(self, x: Node, state: str, fix: str) -> MistakeError:
        term = self.show(x)[:200]
        return MistakeError(
            x.at, f"the term {term} could take {state} below 0, as it acts when {state} is 0. {fix}"
        )


def split(drift: Node, state: str, probe: Probe) -> tuple[Node | None, Node | None, bool]:
    """Growth and inflow, or None for 0; and whether a delayed loss can outweigh that inflow."""
    if not np.isfinite(probe(drift)).any():
        raise MistakeError(drift.at, f"the drift of {state} is never finite. Look for a 1/0.")
    growth, rest = divided(drift, state)
    waiting, losses, gains = summands(rest) if rest else [], [], []
    while waiting:
        term = waiting.pop(0)
        falls = state in term.named("state") and np.any(probe(term) < 0)
        whole = term.args[0] if term.kind == "neg" else term
        sums = [
            k for k, x in enumerate(whole.args) if x.kind == "add" and state in x.named("state")
        ]
        if falls and probe.vanishes(term, state):
            losses.append(per_head(term, state))
        elif falls and whole.kind == "mul" and len(sums) == 1:
            others = [x for k, x in enumerate(whole.args) if k != sums[0]]
            inner = whole.args[sums[0]] if term is whole else negative(whole.args[sums[0]])
            waiting += [product([x, *others]) for x in summands(inner)]
        else:
            gains.append(term)
    found = np.nan_to_num([probe(x, state) for x in gains], posinf=1e300, neginf=-1e300)
    # A delayed loss is what an earlier gain has become, so its own sign says nothing.
    is_delayed = np.array([bool(x.named("past")) for x in gains])
    sure = np.where(is_delayed[:, None], np.maximum(found, 0), found) if gains else found
    if np.any(short := sure.sum(axis=0) < -1e-12 * abs(sure).sum(axis=0)):
        fix = f"If the loss stops once {state} is gone, multiply it by ({state} > 0)."
        fix += f" If {state} is no density and may be negative, name it in signed=."
        raise probe.refuse(gains[int(np.argmin(sure[:, short.argmax()]))], state, fix)
    return total([growth, *losses]), total(gains), bool(np.any(found != sure))
