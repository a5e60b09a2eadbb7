"""The option `fluctuations=`, which coloured noise and white noise share."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from .._checks import unknown_name_error
from .forcing import Table


@dataclass(frozen=True)
class OrnsteinUhlenbeck:
    """Coloured noise on a parameter r: it becomes r + z, with dz = −speed z dt + volatility dB.

    Its own parameters are named `r_speed`, `r_volatility` and, if it is given, `r_start`.

    Args:
        speed: > 0; z forgets its past within about 1 / speed.
        volatility: >= 0; in the long run z has the variance volatility² / (2 speed).
        log: the parameter becomes r e^z instead, which keeps its sign.
        start: z at t = 0; by default each path draws it from the long-run law.

    >>> import jaxpp as pp
    >>> weather = {"r": pp.OrnsteinUhlenbeck(speed=0.5, volatility=0.6)}
    >>> float(pp.preset("wu-yuan/fig3").model.replace(fluctuations=weather).r_speed)
    0.5
    """

    speed: Any
    volatility: Any
    log: bool = False
    start: Any = None


@dataclass(frozen=True)
class WhiteNoise:
    """White noise on a parameter b: b dt becomes b dt + intensity dB wherever it stands (Itô).

    Args:
        intensity: >= 0. It is named `b_intensity`.

    >>> import jaxpp as pp
    >>> model = pp.preset("wu-yuan/fig3").model
    >>> float(model.replace(fluctuations={"a": pp.WhiteNoise(0.03)}).a_intensity)
    0.03
    """

    intensity: Any


def of_kind(kind: type, given: Any) -> dict[str, Any]:
    """The option's entries of one kind, in the order of their names."""
    given, kinds = {} if given is None else given, OrnsteinUhlenbeck | WhiteNoise
    if not isinstance(given, Mapping) or not all(isinstance(x, kinds) for x in given.values()):
        raise ValueError(
            "fluctuations must map parameters to an OrnsteinUhlenbeck or a WhiteNoise, such as "
            f"{{'r': WhiteNoise(0.3)}}, but got {given!r}."
        )
    return {name: given[name] for name in sorted(given, key=str) if isinstance(given[name], kind)}


def is_jump_rate(name: str) -> bool:
    """Whether it is a name that jaxpp gives to the rate of a jump."""
    return bool(re.fullmatch(r"jump_rate\d*", str(name)))


def require_own(names: Iterable[str], table: Table) -> None:
    own = [name for name, x in table.items() if x.owner == "model"]
    for name in names:
        if name not in own:
            raise unknown_name_error("parameter of the model's own in fluctuations", name, own)
