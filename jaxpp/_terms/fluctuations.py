"""The option `fluctuations=`, which puts coloured noise or white noise on a model's parameters.

This file has what the user writes, and the checks that both kinds share. coloured_noise.py and
white_noise.py simulate them.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from .._checks import unknown_name_error
from .forcing import Table


@dataclass(frozen=True)
class OrnsteinUhlenbeck:
    """Coloured noise on a parameter, for the option `fluctuations=`.

    A parameter r becomes r + z(t), where dz = −speed z dt + volatility dB. So it wanders about its
    own value, and good or bad conditions last for a while. The model gains the parameters
    `r_speed`, `r_volatility` and, if a start is given, `r_start`.

    Args:
        speed: The rate of return, > 0, per unit of time. The correlation time is 1 / speed.
        volatility: The strength of the noise, >= 0. In the long run z has the variance
            volatility² / (2 speed).
        log: If True, the parameter becomes r e^z instead, and so never changes its sign.
        start: The value of z at t = 0. By default each path draws it from the stationary law.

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
    """White noise on a parameter, for the option `fluctuations=`.

    Wherever a parameter b appears, b dt becomes b dt + intensity dB, in Itô's sense. All equations
    share the one Brownian motion B. The rates must be linear in b.

    Args:
        intensity: The strength of the noise, >= 0, in the units of b times √time. The model names
            it `b_intensity`.

    >>> import jaxpp as pp
    >>> model = pp.preset("wu-yuan/fig3").model
    >>> float(model.replace(fluctuations={"a": pp.WhiteNoise(0.03)}).a_intensity)
    0.03
    """

    intensity: Any


_Kind = TypeVar("_Kind", OrnsteinUhlenbeck, WhiteNoise)


def fluctuations_of_kind(kind: type[_Kind], option: Any) -> dict[str, _Kind]:
    """Check the option `fluctuations`, and return its entries of one kind, sorted by name."""
    if option is None:
        return {}
    is_valid = isinstance(option, Mapping) and all(
        isinstance(noise, OrnsteinUhlenbeck | WhiteNoise) for noise in option.values()
    )
    if not is_valid:
        raise ValueError(
            "fluctuations must map parameters to an OrnsteinUhlenbeck or a WhiteNoise, such as "
            f"{{'r': WhiteNoise(0.3)}}, but got {option!r}."
        )
    names = sorted(option, key=str)
    return {name: option[name] for name in names if isinstance(option[name], kind)}


def is_jump_rate(name: str) -> bool:
    """Whether this is a name that jaxpp gives to the rate of a jump, such as `jump_rate2`."""
    return bool(re.fullmatch(r"jump_rate\d*", str(name)))


def require_user_parameters(names: Iterable[str], table: Table) -> None:
    """Raise unless each name is one of the user's `params`, as opposed to one such as `sigma1`."""
    user_parameters = [name for name, parameter in table.items() if parameter.owner == "model"]
    for name in names:
        if name not in user_parameters:
            kind = "parameter of the model's own in fluctuations"
            raise unknown_name_error(kind, name, user_parameters)
