"""A new kind of noise is one class, with no edit to the package."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pytest
from helpers import assert_mean, assert_near, gbm

import jaxpp as pp
from jaxpp._parameters import NONNEGATIVE, Parameter
from jaxpp._terms.forcing import FORCINGS, Traits, name_of, register
from jaxpp._terms.term import Draws, Kick, Term


@dataclass(frozen=True)
class Weather(Term):
    """Adds storm · W to every log density, for one Brownian motion W."""

    on: bool = False
    options: ClassVar = ("weather",)
    stream: ClassVar = 3_000_000_000

    @property
    def traits(self):
        return Traits(active=self.on)

    def configure(self, option, given, draft):
        draft.values["storm"] = np.float64(given or 0)
        return replace(self, on=given is not None)

    def parameters(self, states, earlier):
        return [Parameter("storm", name_of(self), NONNEGATIVE)] if self.on else []

    def draw(self, block, memory):
        return Draws(block.increments(self.stream))

    def kick(self, step, draws):
        return [Kick(log=step.p["storm"] * draws)] * len(step.rates.states)


@dataclass(frozen=True)
class Fatigue(Term):
    """Lowers r by the last density: a memory of its own, and a say in a parameter."""

    on: bool = False
    options: ClassVar = ("fatigue",)

    @property
    def traits(self):
        return Traits(active=self.on, varies=["r"])

    def configure(self, option, given, draft):
        return replace(self, on=bool(given))

    def start(self, path):
        return path.state[0].density()

    def update_memory(self, instant, memory):
        return instant.state[0].density()

    def vary_parameters(self, p, instant, draws, memory):
        return {**p, "r": p["r"] - memory}


@pytest.fixture(autouse=True)
def registered():
    kinds = [register(Weather), register(Fatigue)]
    yield
    for kind in kinds:
        FORCINGS.remove(kind)


def test_a_toy_forcing_is_simulated_swept_stored_and_differentiated():
    model, run = gbm(0, weather=0.5), {"u0": [1], "t1": 1, "dt": 1 / 32, "paths": 4096}
    assert_mean(pp.simulate(model, **run).final, np.exp(0.125))
    swept = pp.sweep(model, {"storm": [0.5, 1]}, **run)
    half = swept.storm.values[:, None] ** 2 / 2
    assert_near(swept.time_average, swept.time_average_se, np.expm1(half) / half)
    assert pp.rerun(swept, gbm(0)).equals(swept)
    slopes = pp.sensitivity(model, "storm", of="final", **run)
    assert_near(slopes.gradient, slopes.gradient_se, 0.5 * np.exp(0.125))
    with pytest.raises(ValueError, match="storm must be >= 0"):
        model.replace(storm=-1)


def test_the_random_streams_are_apart_and_as_released():
    streams = {kind.__name__: kind.stream for kind in FORCINGS if "stream" in vars(kind)}
    assert (streams.pop("Brownian"), streams.pop("ProportionalJumps")) == (0, 1)
    assert np.diff([0, *sorted(streams.values())]).min() > 1000
    released = [
        streams[name]
        for name in ("RegimeSwitching", "ColouredNoise", "ParameterWhiteNoise", "Demographic")
    ]
    assert released == [3396347769, 2187059173, 2198790816, 4293499397]


def test_a_forcing_may_keep_a_history_and_change_a_parameter():
    final = pp.simulate(gbm(0.7, fatigue=True), [0.1], 40, 1 / 32).final
    assert final[0, 0] == pytest.approx(0.7, 1e-4)
