"""Invasion graphs and verdicts, where a positive invasion rate is not the whole story."""

import jax.numpy as jnp
import numpy as np
import pytest
from communities import judged, lotka_volterra
from helpers import FIG3, assert_near, one_state

import jaxpp as pp

RUN = {"t1": 200, "dt": 0.125}


def outcomes(model, u0=None, **run):
    return [verdict.outcome for verdict in pp.verdict(model, u0, **run).values()]


def rotation(alpha, beta):
    return lotka_volterra(1, [np.roll([1, alpha, beta], k) for k in range(3)], 0.1)


def test_a_cycle_attracts_or_repels_by_the_sum_of_its_rates():
    verdicts = pp.verdict(rotation(0.8, 1.22), **RUN)
    assert [x.outcome for x in verdicts.values()] == ["cycles to extinction"] * 3
    assert verdicts.graph.coexist is False and "attracts" in verdicts["s1"].evidence
    assert (("s2",), ("s1",)) in verdicts.graph.edges
    graph = pp.invasion_graph(rotation(0.8, 1.1), **RUN)
    assert graph.coexist and graph.communities == ((), ("s1",), ("s2",), ("s3",), graph.species)
    assert_near(graph.rates["s2",]["s1"].value, graph.rates["s2",]["s1"].se, 0.995 * 0.2)
    assert pp.invasion_graph(rotation(0.8, 1.2), **RUN).coexist is None


def test_each_attractor_has_its_own_rate():
    model = lotka_volterra(1, [[1, 0.3, 1.2], [0.3, 1, 2], [0.8, 2, 1]], 0.3)
    assert outcomes(model, (0.02, 1, 1), **RUN) == ["depends on chance"] * 3
    with pytest.warns(pp.JaxppWarning, match="several states"):
        rate = pp.invasion_rate(model, "s1", **RUN)
    assert np.isnan(rate.value) and "s3" in repr(rate)
    attractors = sorted(rate.attractors)
    assert [x.residents for x in attractors] == [("s2",), ("s3",)]
    for attractor, exact in zip(attractors, (0.6685, -0.191), strict=True):
        assert_near(attractor.value, attractor.se, exact)
        assert_near(attractor.chance, attractor.chance_se, 0.5)


def test_a_species_that_is_displaced_dies_out():
    model = lotka_volterra(1, [[1, 0.5, 1.5], [1.5, 1, 1.5], [0.5, 0.5, 1]], 0.1)
    assert outcomes(model, (1, 1, 1e-9), **RUN) == ["dies out", "dies out", "persists"]
    assert outcomes(model, (1, 1, 0), **RUN) == ["persists", "dies out", "dies out"]


def test_a_rate_of_zero_is_named():
    model = lotka_volterra(1, [[1, 0.5, 0], [1, 1, 0], [0, 0, 1]], 0.1)
    graph = pp.invasion_graph(model, **RUN)
    assert graph.coexist is None and (("s1", "s3"), "s2") in graph.unsure and "s2" in graph.evidence
    ax = pp.plot.invasion_graph(graph)
    assert ax.get_legend().get_title().get_text() == "coexistence undecided"
    assert len(ax.texts) > len(graph.communities)


ALLEE = pp.Model(
    lambda u, p: [(u[0] / p.K - 0.3) * (1 - u[0] / p.K) - u[1] / p.K, u[0] / p.K - p.d],
    species={"prey": ["x"], "predator": ["y"]},
    params={"K": 1, "d": 0.4},
    sigma=(0.02, 0.02),
)


@pytest.mark.slow
@pytest.mark.parametrize("K", [1, 1e-12, 1e12])
def test_a_predator_may_eat_out_its_allee_prey_in_any_units(K):
    model, u0 = ALLEE.replace(K=K), (K, 0.01 * K)
    assert outcomes(model, u0) == ["dies out"] * 2
    model = model.replace(sigma=(0, 0))  # any noise would in the end take the prey over its edge
    assert outcomes(model.replace(d=0.9), u0) == ["persists"] * 2
    assert outcomes(model.replace(d=1.2), u0) == ["persists", "dies out"]
    assert outcomes(model.replace(d=1.2), (0.1 * K, 0)) == ["dies out"] * 2


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0, 0.3])
def test_growth_from_one_cell_is_no_escape(sigma):
    model = one_state(lambda u, p: p.r * (1 - u / p.K), r=1, K=1e10).replace(sigma1=sigma)
    for r in (1, 1e-4, 1e4):
        assert outcomes(model.replace(r=r, sigma1=sigma * r**0.5), [1]) == ["persists"]
    assert outcomes(model, [1], t1=20, dt=0.125) == ["persists"]


def test_a_deep_dip_is_no_extinction():
    model = pp.Model(
        lambda u, p: 0.3 - u - 1, lambda u, p: u[::-1], species={"s": ["x", "y"]}, sigma=(1, 1)
    )
    verdict = pp.verdict(model, t1=500, dt=1 / 16)["s"]
    assert verdict.outcome == "persists" and verdict.probabilities["lost"] > 0.02


@pytest.mark.slow
def test_species_that_cannot_be_held_rare():
    assert outcomes(one_state(lambda u, p: [-1], lambda u, p: [0.1]), [0]) == ["persists"]
    assert outcomes(one_state(lambda u, p: -jnp.log(u)).replace(sigma1=0.3)) == ["persists"]
    feller = one_state(lambda u, p: 1 - u, noise=lambda u, p: u**-0.5).replace(sigma1=1)
    assert outcomes(feller) == ["dies out"]


@pytest.mark.parametrize("K", [1e-13, 1e13])
def test_equilibria_are_the_same_in_any_units(K):
    equilibria = [x.u / K for x in pp.equilibria(ALLEE.replace(K=K))]
    np.testing.assert_allclose(equilibria, [(0, 0), (0.3, 0), (1, 0), (0.4, 0.06)], rtol=1e-6)


@pytest.mark.parametrize(
    "seeds", [(1, 6, 11, 16, 21, 26), pytest.param((0, 4), marks=pytest.mark.slow)]
)
def test_random_communities(seeds):
    assert {word for seed in seeds for word in judged(seed)} == {"right"}


@pytest.mark.slow
def test_past_the_limit_the_graph_says_what_it_left_out():
    r = np.array([1] * 7 + [-0.1] * 2)
    model = pp.Model(
        lambda u, p: r - u, species={f"s{i}": [f"x{i}"] for i in range(9)}, sigma=[0.1] * 9
    )
    verdicts = pp.verdict(model, **RUN)
    assert [x.outcome for x in verdicts.values()] == ["persists"] * 7 + ["dies out"] * 2
    assert verdicts.graph.coexist is False and "2 of 512" in verdicts.graph.left_out


@pytest.mark.slow
def test_a_phase_diagram_of_who_persists():
    grid = {"sigma1": [0.5, 0.9, 1.2], "d2": [0.02, 0.1]}
    result = pp.phase_diagram(FIG3, grid, persistence=True)
    assert result.persists.sel(species="prey").values.tolist() == [[1, 1], [1, 1], [-1, -1]]
    assert result.persists.sel(species="predator").values.tolist() == [[1, -1], [-1, -1], [-1, -1]]
    assert result.sign.equals(result.persists) and pp.rerun(result).equals(result)
    legend = pp.plot.phase_diagram(result).get_legend()
    assert "prey and predator persist" in [text.get_text() for text in legend.get_texts()]
