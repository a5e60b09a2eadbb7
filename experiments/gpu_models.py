"""One small model of each kind, for `make gpu-test` and `make gpu-check`.

Each kind takes its own way through the solver. All have the parameter r, and can start from 1.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jaxpp as pp


def figure_4() -> pp.Model:
    """Wu and Yuan's figure 4, which has three states, Brownian noise and proportional jumps."""
    return pp.preset("wu-yuan/fig4").model


def _logistic(**options: Any) -> pp.Model:
    """The model dx = x (r − a x) dt + 0.3 x dB, with further options."""
    return pp.Model(
        lambda u, p: [p.r - p.a * u[0]],
        species={"prey": ["x"]},
        params={"r": 1.0, "a": 1.0},
        sigma=[0.3],
        **options,
    )


def _typed(equations: str) -> pp.Model:
    return pp.Model.from_equations(equations, {"r": 1.0})


def _with_catastrophes(rate: float | Callable[..., Any]) -> pp.Model:
    """Each catastrophe takes a random fraction, which is larger in a crowded population."""
    catastrophe = pp.Jump(lambda u, p: [-p.J * u[0] ** 2 / (1 + u[0])], rate=rate)
    return _logistic(jumps=catastrophe, marks={"J": pp.Uniform(0, 0.5)})


def _in_proportion(u: Any, p: Any) -> Any:
    """This rate has a name, so that its model's builder can be sent to another process."""
    return 0.5 * u[0]


KINDS: dict[str, Callable[[], pp.Model]] = {
    "general jumps": partial(_with_catastrophes, 0.5),
    "a delay": partial(_typed, "dx = x(r − x(t − 1)) dt + 0.3 x dB"),
    "jumps at varying rates": partial(_with_catastrophes, _in_proportion),
    "demographic noise": partial(_logistic, demographic=1e-3),
    "regimes": partial(_logistic, regimes=pp.Regimes([{}, {"a": 2.0}], [[0, 1], [2, 0]])),
    "coloured noise": partial(_logistic, fluctuations={"a": pp.OrnsteinUhlenbeck(0.5, 0.1)}),
    "white noise": partial(_logistic, fluctuations={"a": pp.WhiteNoise(0.02)}),
    "general noise": partial(_typed, "dx = x(r − x) dt + 0.3 x dB₁ + 0.1 x/(1 + x) dB₂"),
    "random jump sizes": partial(_logistic, gamma=pp.LogNormal(-0.2, 0.1), jump_rate=0.5),
    "impulses": partial(_logistic, impulses=pp.Impulse(period=1.0, harvest=[0.2])),
    "an auxiliary variable": partial(
        _typed, "dw = −0.5 w dt + 0.1 dW; dx = x(r + w − x) dt + 0.3 x dB"
    ),
}
