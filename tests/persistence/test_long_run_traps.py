"""Models on which a long run that is guessed from the start gives a confident wrong answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FIG4, assert_near, one_state, unwarned
from scipy import integrate

import jaxpp as pp

typed = pp.Model.from_equations
BUDGET = {"budget": 2e8}
slow = pytest.mark.slow


def assert_rate(model, species, exact, within, **options):
    """The error covers the exact rate, and is no larger than `within`."""
    rate = pp.invasion_rate(model, species, **BUDGET, **options)
    assert rate.settled and abs(rate.value - exact) <= rate.error <= within, rate
    return rate


def outcome(model, species, u0=None):
    return pp.verdict(model, u0, **BUDGET)[species].outcome


STRONG_SEASON = typed("x' = x(−1 + 20 cos(2π t/365) − x)")
SEASONAL_RIVALS = typed(
    "dx = x(0.1 + 0.5 cos(2π t/T) − x) dt + 0.1 x dB \n y' = y(0.05 − x − y)", {"T": 365}
)
SIS = typed("S' = g I − S I \n I' = S I − g I", {"g": 0.7})
SEIR = typed("S' = 0.02 − b S I − 0.02 S \n E' = b S I − 0.22 E \n I' = 0.2 E − 0.42 I", {"b": 0.4})


@pytest.mark.slow
def test_a_season_is_averaged_over_whole_periods():
    assert_rate(STRONG_SEASON, "x", -1, 0.02)
    assert outcome(STRONG_SEASON, "x") == "dies out"
    short = pp.invasion_rate(STRONG_SEASON, "x", t1=100, dt=0.02)
    assert short.t1 > 730 and short.value == pytest.approx(-1, abs=1e-3)


@slow
def test_a_seasonal_resident_in_every_study():
    assert_rate(SEASONAL_RIVALS, "y", -0.045, 1e-3)
    verdicts = pp.verdict(SEASONAL_RIVALS, **BUDGET)
    assert [x.outcome for x in verdicts.values()] == ["persists", "dies out"]
    grid, run = {"T": [100, 365]}, {"t1": 1000, "dt": 0.125}
    swept = pp.sweep(SEASONAL_RIVALS, grid, u0=(1, 1), invasion="y", **run)
    assert swept.residents_settled.all()
    assert_near(swept.invasion_rate, swept.invasion_rate_se, -0.045, slack=1e-4)


@slow
def test_a_trace_keeps_to_whole_periods_too():
    def rate(mean):
        model = one_state(lambda u, p, t: p.r + 20 * jnp.cos(2 * jnp.pi * t / 365) - u, r=mean)
        return pp.invasion_rate(model, "s", t1=1000, dt=0.02, paths=2).value

    assert jax.jit(rate)(-1.0) == pytest.approx(-1, abs=1e-3)


def test_an_edge_that_nested_grids_miss_alike():
    model = one_state(lambda u, p, t: jnp.where(t % 1 < 180 / 365, 4, 0) - 1.02 - u)
    assert_rate(model, "s", 4 * 180 / 365 - 1.02, 4e-3)


@slow
def test_a_stated_period_serves_where_none_can_be_found():
    days, rates = np.arange(0, 4e5, 50), np.resize([1.0, 1, -1, -2], 8000)

    def growth(u, p, t):
        return jnp.interp(t, days, rates) - u

    with pytest.warns(pp.JaxppWarning, match="seasons="):
        unknown = pp.invasion_rate(one_state(growth), "s", t1=100, dt=0.25)
    assert not unknown.settled and np.isinf(unknown.se)
    model = pp.Model(growth, species={"s": ["x"]}, seasons=pp.Seasons(200))
    assert_rate(model, "s", -0.25, 2e-3)


@pytest.mark.slow
def test_slow_regimes_start_from_their_long_run_law():
    regimes = pp.Regimes([{}, {"r": -1}], rates=[[0, 1e-4], [1e-4, 0]])
    model = typed("dx = x(r − x) dt + 0.2 x dB", {"r": 0.5}, regimes=regimes)
    assert_rate(model, "x", -0.27, 2e-3)
    assert outcome(model, "x") == "dies out"


@slow
def test_a_fast_epidemic_under_slow_pulses():
    model = typed(
        "S' = 0.02(1 − S) − 365.2 S I \n I' = (365.2 S − 36.52) I",
        impulses=pp.Impulse(4, harvest=(0.6, 0)),
    )
    decay = np.exp(-0.08)
    gap = 0.6 / (1 - 0.4 * decay)  # of S from 1, after a pulse
    rate = assert_rate(model, "I", 365.2 * (1 - gap * (1 - decay) / 0.08) - 36.52, 0.01)
    assert rate.value == pytest.approx(-5.18155, abs=2e-3)


@slow
def test_a_slow_resident_gets_its_time():
    model = typed("dx = 0.002 x(1 − x/3) dt + 0.02 x dB \n y' = y(10 x − 20 − y)")
    assert_rate(model, "y", 7, 0.02)
    assert outcome(model, "y") == "persists"


@slow
def test_a_start_at_an_unstable_rest_is_left():
    model = typed("x' = x(1 − x(t − 2)) \n y' = y(x/(1 + x) − 0.45)")
    rate = pp.invasion_rate(model, "y", **BUDGET)
    assert rate.settled and abs(rate.value + 0.0658) < rate.error + 5e-5 < 2e-3


def test_a_closed_population_keeps_its_total():
    assert_rate(SIS, "I", 0.3, 1e-3, u0=(0.6, 0.4))
    assert [x.outcome for x in pp.verdict(SIS, (0.6, 0.4)).values()] == ["persists"] * 2


@slow
def test_so_it_does_in_thresholds_sweeps_and_traces():
    edge = pp.threshold(SIS, "I", "g", (0.5, 1.6), u0=(0.6, 0.4))
    assert abs(edge.value - 1) <= edge.error <= 1.1e-3
    run = {"u0": (0.6, 0.4), "t1": 100, "dt": 0.125}
    swept = pp.sweep(SIS, {"u0_I": [0.4, 1.4]}, invasion="I", **run)
    np.testing.assert_allclose(swept.invasion_rate[:, 0], [0.3, 1.3], atol=1e-5)
    traced = jax.jit(lambda model: pp.invasion_rate(model, "I", **run))(SIS)
    assert_near(traced.value, traced.se, 0.3)
    assert traced.se < 1e-4


@slow
def test_the_step_suits_the_residents_where_they_settle():
    model = typed(
        "x' = x(1 − x/90) \n w' = 0.85 z − (0.1 + x) w \n z' = x w − z − z²",
        species={"x": ["x"], "pest": ["w", "z"]},
    )
    exact = np.linalg.eigvals([[-90.1, 0.85], [90, -1]]).max()
    assert_rate(model, "pest", exact, 3e-3)
    verdict = pp.verdict(model, **BUDGET)["pest"]
    assert verdict.outcome == "dies out" and verdict.invasion_rate == pytest.approx(exact, abs=0.01)


@pytest.mark.slow
def test_states_that_are_rare_together_are_one_species():
    rates = [assert_rate(SEIR, name, -0.02, 1e-3) for name in "EI"]
    assert rates[0].value == rates[1].value and "E + I" in repr(rates[0])
    verdicts = pp.verdict(SEIR)
    assert list(SEIR.species) == list(verdicts) == ["S", "E", "I"] and verdicts.groups == (
        ("E", "I"),
    )
    assert [x.outcome for x in verdicts.values()] == ["persists", "dies out", "dies out"]
    assert [x.outcome for x in pp.verdict(SEIR.replace(b=1)).values()] == ["persists"] * 3


@slow
def test_so_they_are_in_thresholds_sweeps_and_graphs():
    edge = pp.threshold(SEIR, "I", "b", (0.2, 1))
    assert abs(edge.value - 0.462) <= edge.error and edge.group == ("E", "I")
    swept = pp.sweep(SEIR, {"b": [0.4]}, u0=(1, 1, 1), t1=2000, dt=0.125, invasion=["E", "I"])
    np.testing.assert_allclose(swept.invasion_rate, [[-0.02, -0.02]], atol=2e-4)
    assert "E + I" in swept.attrs["groups"]
    graph = pp.invasion_graph(SEIR.replace(b=1))
    assert graph.communities[-1] == ("S", "E", "I") and graph.coexist
    labels = [x.get_text() for x in pp.plot.invasion_graph(graph).get_legend().get_texts()]
    assert "E + I invades" in labels


@slow
def test_rounding_does_not_change_a_slow_start():
    model = typed("x' = 3.5 x(1 − x(t − 0.74)/19)", history=[19])
    assert pp.simulate(model, [19.001], 40, 5e-4).final[0, 0] == pytest.approx(2.054, rel=0.01)
    with jax.enable_x64():
        assert pp.simulate(model, [19.001], 40, 5e-4).final[0, 0] == pytest.approx(2.054, abs=2e-3)


@pytest.mark.slow
def test_a_stage_that_nothing_feeds_is_no_control():
    """Without prey the young fade faster than the old, so their log share has no long-run law."""
    exact = -0.02 - 0.01**2 / 2 + np.log(1.1) - 0.1
    assert_rate(FIG4, "predator", exact, 1e-3, residents=[])


def test_a_power_with_a_pole_at_these_parameters_reaches_zero():
    model = typed("x' = −a x^(2 − q)", {"a": 1, "q": 1.5})
    solution = pp.simulate(model, [1], 4, 1e-3)
    assert solution.status[0] == 0 and solution.final[0, 0] == 0
    assert solution.extinction_time[0, 0] == pytest.approx(2, abs=0.01)


@slow
def test_rare_catastrophes_are_waited_for():
    model = typed(
        "dx = x(1 − x) dt + 0.1 x dB − 0.999 x dN \n y' = y(x − 0.99 − y)", {"jump_rate": 1e-3}
    )
    assert_rate(model, "y", 0.995 + 1e-3 * np.log(1e-3) - 0.99, 1e-3)
    with pytest.warns(pp.JaxppWarning, match="slowest changes"):
        rate = pp.invasion_rate(model.replace(jump_rate=1e-9), "y", **BUDGET)
    assert np.isinf(rate.error)


@slow
def test_a_resident_that_is_nearly_always_rare():
    shape = 0.01
    model = typed(
        "dx = x(r − x) dt + x dB \n y' = y(x − d − y)", {"r": (1 + shape) / 2, "d": 0.001}
    )
    with unwarned():
        rate = pp.invasion_rate(model, "y", **BUDGET)
    assert abs(rate.value - (shape / 2 - 0.001)) <= rate.error
    assert rate.error < 0.02


def two_wells(sigma):
    """ln x moves in a tilted double well; y's exact rate is found by quadrature."""
    model = typed(
        "dx = x(w − w³ + 0.02 + s²/2) dt + s x dB \n y' = y(x − 1.3 − y) \n w = ln(x)", {"s": sigma}
    )
    w = np.linspace(-4, 4, 8001)
    law = np.exp(2 * (w**2 / 2 - w**4 / 4 + 0.02 * w) / sigma**2)
    return model, integrate.simpson(law * np.exp(w)) / integrate.simpson(law) - 1.3


@slow
def test_two_wells_get_their_time_or_an_error_that_covers():
    model, exact = two_wells(0.35)
    assert_rate(model, "y", exact, 0.1, u0=(0.4, 1), tolerance=0.1)
    model, exact = two_wells(0.1)
    with pytest.warns(pp.JaxppWarning, match="have not settled"):
        rate = pp.invasion_rate(model, "y", u0=(0.4, 1), budget=2e7)
    assert rate.value < 0 < exact and abs(rate.value - exact) <= rate.error < np.inf
    assert pp.verdict(model, (0.4, 1), budget=2e7)["y"].outcome == "undecided"


def test_a_boom_is_not_taken_for_an_inflow():
    """This invader grows by a factor of e to several hundred in a season, and then falls again."""
    model = typed("x' = x(400 cos(t) − 0.5 − x)")
    with unwarned():  # of the coarse step, which is exact for a rare species here
        rate = pp.invasion_rate(model, "x", t1=8 * np.pi, dt=np.pi / 64, paths=2)
    assert rate.value == pytest.approx(-0.5, abs=0.01)


@slow
def test_every_root_in_a_bracket_is_found():
    model = one_state(lambda u, p: p.depth - (p.a - 0.5) ** 2 - u, a=0, depth=0.04)
    for depth in (0.04, 4e-4):  # the second pair lies between two points of the first scan
        with pytest.warns(pp.JaxppWarning, match="changes sign 2 times"):
            edge = pp.threshold(model.replace(depth=depth), "s", "a", (0, 1))
        for root, exact in zip(edge.roots, 0.5 + depth**0.5 * np.array([-1, 1]), strict=True):
            assert abs(root.value - exact) <= root.error <= 1e-3
        assert edge.value == edge.roots[0].value and edge.roots[1].invades_below


@slow
@pytest.mark.parametrize(
    "curve", [lambda a: jnp.exp(40 * (a - 0.9)) - 1e-3, lambda a: (a - 0.7273) ** 3]
)
def test_a_threshold_on_a_strongly_curved_rate(curve):
    model = one_state(lambda u, p: curve(p.a) + 0.005 - u, a=0).replace(sigma1=0.1)
    with unwarned():
        edge = pp.threshold(model, "s", "a", (0, 1), **BUDGET)
    assert abs(edge.value - 0.7273) <= edge.error + 1e-5 < 0.05
