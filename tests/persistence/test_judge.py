"""Fates where a hypothesis of coexistence theory fails, or where a finite run misleads."""

import re

import numpy as np
import pytest
from helpers import FIG3, FIG4, unwarned
from scipy import integrate

import jaxpp as pp
from jaxpp._persistence.hypotheses import Hypotheses

typed = pp.Model.from_equations
slow = pytest.mark.slow


def outcomes(model, u0=None, **options):
    return [verdict.outcome for verdict in pp.verdict(model, u0, **options).values()]


def averages(model, **options):
    with unwarned():
        return pp.long_run(model, **options)


def assert_average(result, state, exact):
    average = result.sel(state=state)
    assert average.outcome == "settled"
    assert abs(average.time_average - exact) <= average.time_average_error <= 0.01 * exact


# Rates per head with no limit at the origin.

RATIO = typed(
    "dx = x(1 − x/K − c y/(x + y)) dt + s x dB1; dy = y(x/(x + y) − 0.5) dt + s y dB2",
    {"c": 2.5, "K": 1, "s": 0.1},
)


@slow
@pytest.mark.parametrize(
    "second_equation",
    ["dy = (x - y) dt", "dy = y(0.8 x/(x + y) - 0.3) dt + 0.1 y dB2"],
    ids=["its waste", "a ratio-dependent consumer"],
)
def test_what_lives_on_a_species_that_noise_empties_dies_out_too(second_equation):
    """Feller's diffusion is absorbed at 0, and y cannot last once x is there."""
    equations = f"dx = x(1 - x) dt + 0.7 sqrt(x) dB1; {second_equation}"
    model = typed(equations, species={"x": ["x"], "y": ["y"]})
    assert outcomes(model, [0.5, 0.5], budget=2e8) == ["dies out"] * 2


@pytest.mark.parametrize("K", [1, 1e9])
def test_a_ratio_dependent_pair_collapses_although_each_can_invade(K):
    """Near the origin ln(x/y) has the drift 1.5 − c + (c − 1) x/(x + y), and y alone declines."""
    verdicts = pp.verdict(RATIO.replace(K=K), (K, K))
    assert [x.outcome for x in verdicts.values()] == ["dies out"] * 2
    assert all(x.invasion_rate > 0 and "ratio" in x.evidence for x in verdicts.values())
    assert verdicts.graph.coexist is False


def test_paths_overrule_rates_whose_flaw_the_checks_have_missed(monkeypatch):
    monkeypatch.setattr(Hypotheses, "ratio_dependence", lambda *_: np.zeros((2, 2), bool))
    verdicts = pp.verdict(RATIO, paths=32)
    assert verdicts.graph.coexist and "were losing it" in verdicts["x"].evidence
    assert [x.outcome for x in verdicts.values()] == ["undecided"] * 2


def test_what_lives_on_a_slowly_fading_species_dies_out_with_it():
    """x has the growth rate 0.043 − 0.3²/2 = −0.002 when rare, and w follows it."""
    model = typed("dx = x(0.043 − x) dt + 0.3 x dB; dw = (0.7 x − 0.7 w) dt")
    assert outcomes(model, budget=2e8) == ["dies out"] * 2


def test_it_persists_where_the_prey_gains_at_every_ratio():
    assert outcomes(RATIO.replace(c=1.2)) == ["persists"] * 2


@slow
def test_a_stable_pair_beside_an_attracting_origin_lasts_only_without_noise():
    model = RATIO.replace(c=1.6)
    assert outcomes(model.replace(s=0.02), (0.2, 0.2), t1=400, dt=0.25) == ["dies out"] * 2
    assert outcomes(model.replace(s=0), (0.25, 0.2)) == ["persists"] * 2


@slow
def test_the_staged_predator_with_a_ratio_dependent_response():
    model = pp.WuYuan(
        r=0.6, a=0.15, b=2, m=1, k=0.5, D=0.5, d1=0.05, d2=0.2,
        sigma=(0.1, 0.05, 0.05), response="ratio-dependent",
    )  # fmt: skip
    assert outcomes(model) == ["dies out"] * 2
    assert outcomes(model.replace(b=0.5)) == ["persists"] * 2


@slow
def test_a_predator_whose_capacity_is_its_prey_persists():
    model = typed("dx = x(1 − x − y/(1 + x)) dt + 0.1 x dB1; dy = 0.3 y(1 − y/x) dt + 0.1 y dB2")
    assert outcomes(model) == ["persists"] * 2


@slow
def test_prey_that_a_predator_can_eat_to_the_last_are_lost_on_some_paths():
    """The loss per head, y / √x, has no bound, and so noise must in the end take x to 0."""
    model = typed("dx = (x(1 − x) − y √(x)) dt + 0.05 x dB1; dy = y(√(x) − 0.8) dt + 0.05 y dB2")
    assert outcomes(model, (0.6, 0.3), t1=400, dt=0.125) == ["dies out"] * 2


# Edges over which noise must push a population.

ALLEE = typed("dx = r x(x/K − 0.3)(1 − x/K) dt + s x dB", {"r": 1, "K": 1, "s": 0.15})
QUOTA = typed("dx = (0.5 x(1 − x/1000) − Q (x > 0)) dt + 0.25 x dB", {"Q": 50})


def mean_time_to_fall(growth, sigma, start, low, high):
    """The mean first-passage time of ln x, by quadrature of its backward equation."""
    w = np.linspace(np.log(low), np.log(high), 20001)
    drift = growth(np.exp(w)) - sigma**2 / 2
    potential = 2 / sigma**2 * integrate.cumulative_trapezoid(drift, w, initial=0)
    potential -= potential[np.searchsorted(w, np.log(start))]
    above = -integrate.cumulative_trapezoid(np.exp(potential)[::-1], w[::-1], initial=0)[::-1]
    below_start = w < np.log(start)
    return (
        2 / sigma**2 * integrate.trapezoid((above / np.exp(potential))[below_start], w[below_start])
    )


def assert_dies_after(verdict, exact):
    """The interval is a 95% bound, so 1.5 times its half width is three standard errors."""
    numbers = re.search(r"about (\S+) \((\S+) to (\S+) ", verdict.evidence).groups()
    about, low, high = (float(x.replace(",", "")) for x in numbers)
    assert verdict.outcome == "dies out"
    assert abs(about - exact) <= 1.5 * (high - low) / 2 < exact / 2


@slow
@pytest.mark.parametrize(("r", "K"), [(1, 1), (1000, 1e-9)])
def test_noise_must_push_an_allee_population_over_its_edge(r, K):
    exact = mean_time_to_fall(lambda x: (x - 0.3) * (1 - x), 0.15, 1, 1e-3, 4)
    model = ALLEE.replace(r=r, K=K, s=0.15 * r**0.5)
    assert_dies_after(pp.verdict(model, [K])["x"], exact / r)


@slow
def test_so_it_must_where_no_path_is_seen_to_fall():
    verdicts = pp.verdict(ALLEE.replace(s=0.03), [1], t1=640, dt=0.25)
    assert verdicts["x"].outcome == "dies out" and "time scale is above" in verdicts["x"].evidence
    assert verdicts.graph.transient == (("x",),)
    result = pp.long_run(ALLEE.replace(s=0.03), u0=[1])
    assert result.outcome.item() == "dies out" and result.time_average.item() == 0
    assert outcomes(ALLEE.replace(s=0), [1]) == ["persists"]


@slow
def test_an_edge_far_below_every_pilot_is_found():
    model = typed("dx = x(x/(1e-12 + x) − 0.5 − x) dt + 0.1 x dB")
    assert pp.long_run(model, u0=[0.5]).outcome.item() == "dies out"


@slow
def test_every_quota_ends_a_noisy_stock():
    for quota in (30, 40, 50, 60):
        exact = mean_time_to_fall(
            lambda x, q=quota: 0.5 * (1 - x / 1000) - q / x, 0.25, 800, 10, 1e4
        )
        assert_dies_after(pp.verdict(QUOTA.replace(Q=quota), [800])["x"], exact)


@slow
@pytest.mark.parametrize(
    ("forcing", "expected"),
    [
        ({"gamma": [-0.05], "jump_rate": 0.2}, "dies out"),
        ({"fluctuations": {"h": pp.OrnsteinUhlenbeck(1, 0.01)}}, "dies out"),
        # The stock has no equilibrium under a harvest above 0.1225.
        ({"regimes": pp.Regimes([{}, {"h": 0.13}], rates=[[0, 0.1], [1, 0]])}, "dies out"),
        ({"regimes": pp.Regimes([{}, {"h": 0.05}], rates=[[0, 0.1], [1, 0]])}, "persists"),
    ],
    ids=["jumps", "weather", "a ruinous regime", "a harmless regime"],
)
def test_other_kinds_of_noise_at_an_edge(forcing, expected):
    model = typed("x' = x((x − 0.3)(1 − x) − h)", {"h": 0.01}).replace(**forcing)
    assert outcomes(model, [1], t1=400, dt=0.25) == [expected]


@slow
def test_noise_that_reaches_an_edge_only_through_another_species_leaves_it_undecided():
    model = typed("x' = x((x − 0.3)(1 − x) − 0.02 y); dy = y(1 − y) dt + 0.05 y dB")
    assert outcomes(model, (1, 1), t1=100, dt=0.25, paths=32) == ["undecided", "persists"]


@slow
def test_an_edge_is_not_overlooked_among_many_species():
    def growth(u, p):
        return [(u[0] - 0.3) * (1 - u[0]), *(1 - x for x in u[1:])]

    model = pp.Model(growth, species={f"s{i}": [f"x{i}"] for i in range(9)}, sigma=[0.03] * 9)
    assert outcomes(model, t1=100, dt=0.25, paths=32) == ["undecided"] + ["persists"] * 8


# Populations without bound.

VOLTERRA = typed(
    "dx = x(1 − y) dt + s x dB1; dy = y(x − 1 − c y) dt + s y dB2", {"s": 0.15, "c": 0}
)


@slow
def test_volterra_cycles_with_noise_have_no_long_run():
    """The mean of x − ln x + y − ln y grows as s² t."""
    verdicts = pp.verdict(VOLTERRA, paths=64)
    assert [x.outcome for x in verdicts.values()] == ["undecided"] * 2
    assert "x grows without bound" in verdicts["y"].evidence
    assert verdicts.graph.rates["x",]["y"].value == np.inf and verdicts.graph.coexist is None


@slow
def test_they_persist_once_they_are_damped_or_free_of_noise():
    assert outcomes(VOLTERRA.replace(c=0.5)) == ["persists"] * 2
    assert outcomes(VOLTERRA.replace(s=0), (1.5, 1)) == ["persists"] * 2


@slow
def test_a_weak_density_dependence_is_a_limit_all_the_same():
    model = typed("dx = x(25(1 − (x/100)^0.02) − 0.3) dt + 0.3 x dB")
    assert outcomes(model) == ["persists"]
    assert_average(pp.long_run(model), "x", 52.1986)


@pytest.mark.parametrize("extra", ["", pytest.param("+ 0.1 x/(1 + x)", marks=slow)])
def test_slow_exponential_growth_is_no_matter_of_chance(extra):
    """Far above 1 its logarithm has the drift 0.005, and the variance 0.25 in unit time."""
    assert outcomes(typed(f"dx = (0.13 x {extra}) dt + 0.5 x dB")) == ["grows without bound"]


# States that nothing reads.


@slow
@pytest.mark.parametrize(
    ("bystander", "fate"),
    [
        ("Y' = 0.3 x", "grows without bound"),
        ("Y' = Y x", "grows without bound"),
        ("Y' = 1e-9 Y(x − Y)", "unsettled"),
    ],
)
def test_a_state_that_nothing_reads_changes_no_other_average(bystander, fate):
    result = averages(typed(f"dx = x(0.7 − x) dt + 0.2 x dB; {bystander}"), budget=2e7)
    assert_average(result, "x", 0.68)
    assert result.outcome.sel(state="Y") == fate and result.time_average.sel(state="Y").isnull()


@slow
def test_nor_any_other_verdict_or_rate():
    model = typed("dx = x(0.7 − x − y) dt + 0.2 x dB; y' = y(x − 0.3); Y' = 0.3 x")
    verdicts = pp.verdict(model)
    assert [x.outcome for x in verdicts.values()] == ["persists", "persists", "grows without bound"]
    # Twice a 95% error is four standard errors.
    assert abs(verdicts["y"].invasion_rate - 0.38) <= 2 * verdicts["y"].invasion_rate_error < 0.02
    rate = pp.invasion_rate(model, "y")
    assert rate.settled and abs(rate.value - 0.38) <= 2 * rate.error < 4e-3


# Changes too slow to be seen.

CREEPING = typed("x' = r x(1 − x); y' = y(x − 0.5 − y)", {"r": 1e-7})


@slow
def test_a_resident_that_creeps_does_not_pass_for_one_at_rest():
    assert outcomes(CREEPING, (0.1, 1)) == ["persists", "undecided"]
    assert outcomes(CREEPING.replace(r=1e-3), (0.1, 1)) == ["persists", "persists"]


@slow
def test_an_environment_with_two_wells_is_not_judged_from_one():
    model = typed("dr = (r − r³) dt + s dB; r(0) = 1; x' = x(2 + r − x)", {"s": 0.15})
    assert averages(model, budget=2e7).outcome.item() == "unsettled"
    result = averages(model.replace(s=0.5), rtol=0.05, budget=2e8)
    assert (
        result.outcome == "settled"
        and abs(result.time_average - 2) <= result.time_average_error < 0.2
    )


# Deep dips.


@slow
def test_deep_dips_leave_the_averages_of_a_persistent_community():
    model = FIG4.replace(sigma=(0.4, 0.05, 0.05), gamma=(0.2, 0.1, 0.08))
    result = pp.long_run(model, paths=512, rtol=0.01)
    assert (result.outcome == "settled").all()
    plain = pp.simulate(model, (1, 1, 1), 8000, 0.25, burn_in=2000, paths=128).time_average
    se = np.std(plain, axis=0) / np.sqrt(len(plain))
    assert np.all(
        abs(result.time_average - np.mean(plain, axis=0)) < 4 * se + result.time_average_error
    )


@slow
def test_a_predator_that_barely_persists_has_an_average():
    """Its rate is 0.003. In the long run the young mature as fast as the old die: D y = d2 z."""
    model = FIG3.replace(sigma=(0.404, 0.072, 0.115), gamma=(0.029, 0.06, 0.089))
    result = averages(model, rtol=0.01, budget=5e8)
    assert (result.outcome == "settled").all()
    _, young, old = result.time_average.values
    _, young_error, old_error = result.time_average_error.values
    assert abs(0.3 * young - 0.02 * old) <= 0.3 * young_error + 0.02 * old_error < 0.005 * old


# A ceiling at which the noise stops.


@slow
@pytest.mark.parametrize(
    ("equations", "u0"),
    [("dp = √(0.1 p(1 − p)) dW", [0.7]), ("dp = √(0.1 p q) dW; dq = −dp", [0.7, 0.3])],
)
def test_a_drifting_allele_is_lost_or_fixed_by_chance(equations, u0):
    """Its frequency is a martingale, so it is lost with the chance 0.3."""
    verdicts = pp.verdict(typed(equations), u0)
    assert {x.outcome for x in verdicts.values()} == {"depends on chance"}
    verdict = verdicts["p"]
    assert abs(verdict.probabilities["lost"] - 0.3) < 4 * verdict.probabilities_se["lost"]


# Births and deaths with nothing to limit them.


@slow
def test_births_without_bound_are_not_blamed_on_the_step():
    model = typed("dn = dN₁ − dN₂; jump_rate1 = 2 n; jump_rate2 = n")
    with pytest.warns(pp.JaxppWarning, match="failed"):
        verdict = pp.verdict(model, [20], t1=16, dt=0.25, paths=8)["n"]
    assert verdict.outcome == "undecided"
    assert "nothing in the equations limits n" in verdict.evidence
    assert "smaller dt" not in verdict.evidence
