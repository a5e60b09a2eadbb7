"""A danger that is too rare for any path to meet must be in the error."""

import pytest

import jaxpp as pp
from jaxpp._execution.progress import Progress
from jaxpp._execution.run import build_run
from jaxpp._risk.questions import Question
from jaxpp._risk.sampler import Marks, Sampler
from jaxpp._risk.unseen import UnseenEvents

LOGISTIC = "dx = x(r - x) dt + 0.2 x dB"


def unseen_rate(model):
    run = build_run(model, u0=[1.0], t1=10, dt=0.01)
    sampler = Sampler(run, Progress("", 1, is_budget=True))
    experiment = Question(sampler, {}, [True], level=0.1, rtol=0.05, budget=1e8).experiment()
    return UnseenEvents(experiment).rate(Marks(10.0, 1, 256), replicas=12)


def with_jumps(gamma, jump_rate):
    return pp.Model(lambda u, p: [1 - u[0]], species={"x": ["x"]}, gamma=gamma, jump_rate=jump_rate)


def test_a_rare_size_of_jump_is_unseen():
    sizes = pp.Discrete([-0.1, -0.99], weights=[1, 1e-8])
    assert unseen_rate(with_jumps(sizes, 0.5)) == pytest.approx(5e-9, rel=1e-3)


def test_forced_jumps_and_ordinary_sizes_are_seen():
    assert unseen_rate(with_jumps(-0.99, 1e-9)) == 0
    assert unseen_rate(with_jumps(pp.Uniform(-0.5, 0), 0.5)) == 0


@pytest.mark.parametrize("rate, unseen", [("1e-7 x", 1e-7), ("0.3 x", 0)])
def test_a_jump_whose_rate_varies(rate, unseen):
    model = pp.Model.from_equations(f"{LOGISTIC} - 0.9 x dN\njump_rate = {rate}", {"r": 1})
    assert unseen_rate(model) == pytest.approx(unseen, rel=1e-3)


def test_common_jumps_of_an_auxiliary_variable_are_seen():
    model = pp.Model.from_equations(
        "dx = x(r - x) dt - 0.3 r x dN\ndr = (1 - r) dt + 0.1 dB + 0.2 dN", {"jump_rate": 0.5}
    )
    assert unseen_rate(model) == 0


@pytest.mark.slow
def test_a_deadly_regime_that_is_entered_once_in_ten_million_years():
    regimes = pp.Regimes([{}, {"r": -20.0}], rates=[[0, 1e-7], [0, 0]])
    model = pp.Model.from_equations(LOGISTIC, {"r": 1.0}, regimes=regimes)
    with pytest.warns(pp.JaxppWarning, match="bounded"):
        result = pp.extinction_risk(model, [1.0], extinction_threshold=0.25, by=2, rtol=0.5)
    # That regime takes x under the level in 0.07 years, and the noise alone seldom does.
    assert 1.9e-7 < result.upper_bound.item() < 3e-7
