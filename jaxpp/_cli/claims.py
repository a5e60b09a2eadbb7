"""Each number and claim that the papers print, beside the computed one."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import jaxpp as pp

from .._analysis.fields import show
from .._text import plus_minus


class Claim(NamedTuple):
    what: str
    printed: str
    computed: str
    agrees: str


def _number(what: str, printed: str, computed: Any) -> Claim:
    """They agree if they differ by at most one unit in the last printed digit."""
    entries = printed.split(", ")
    units = np.array([10.0 ** -len(entry.partition(".")[2]) for entry in entries])
    gaps = abs(np.array(entries, float) - np.asarray(computed, float))
    close = np.all(gaps < 1e-3 * abs(np.array(entries, float)))
    return Claim(
        what,
        printed,
        show(computed),
        "yes" if np.all(gaps <= units) else "nearly" if close else "no",
    )


def _statement(what: str, printed: str, computed: str, agrees: Any) -> Claim:
    return Claim(what, printed, computed, "yes" if agrees else "no")


def _fates(
    what: str, printed: str, preset: pp.Preset, expected: dict[str, str], **changes: Any
) -> Claim:
    u0, t1 = changes.pop("u0", preset.u0), changes.pop("t1", preset.t1)
    verdicts = pp.verdict(preset.model.replace(**changes), u0, t1=t1, dt=preset.dt, paths=512)
    parts = []
    for name, v in verdicts.items():
        shares = [
            f", {fate} by t = {t1:g}: {plus_minus(v.probabilities[fate], v.probabilities_se[fate])}"
            for fate in ("lost", "escaped")
            if v.outcome == "depends on chance" and v.probabilities[fate]
        ]
        rate = plus_minus(v.invasion_rate, v.invasion_rate_se)
        parts.append(f"{name} {v.outcome} (invasion rate {rate}{''.join(shares)})")
    agrees = all(verdicts[name].outcome == outcome for name, outcome in expected.items())
    return _statement(what, printed, "; ".join(parts), agrees)


_ALL_PERSIST = {"prey": "persists", "predator": "persists"}
_ALL_DIE = {"prey": "dies out", "predator": "dies out"}


def wu_yuan() -> Iterator[Claim]:
    second, third, fourth = (pp.preset(f"wu-yuan/fig{i}") for i in (2, 3, 4))
    model = third.model
    found, bounds = (
        pp.wu_yuan_theorems(model),
        pp.persistence_bounds(model, published=True, kappa=0.4),
    )
    yield Claim(
        "Figure 1: R0; equilibrium",
        "not printed",
        f"{show(found.R0)}; {show(found.equilibrium)}",
        "",
    )
    yield _number("Figure 2: 2 r, σ1²", "1.2, 1.44", [2 * second.model.r, second.model.sigma1**2])
    yield _fates("Figure 2", "all die out", second, _ALL_DIE)
    for name, printed in (("c1", "0.324658"), ("c2", "0.014658")):
        yield Claim(
            f"Figure 3: {name}",
            printed,
            f"{show(getattr(found, name))} with θ = 2, λ = 1",
            "θ and λ are not printed",
        )
    yield _number("Figure 3: r − σ1²/2 − H1", "0.475", found.prey_rate)
    yield _number("Figure 3: r x̃_* / a", "2.2708", model.r * bounds.lower[0] / model.a)
    yield _number("Figure 3: x upper", "3.1667", bounds.upper[0])
    yield _number("Figure 3: x upper, as first printed", "3.1663", bounds.upper[0])
    yield _number("Figure 3: x lower", "0.5677", bounds.lower[0])
    yield _number("Figure 3: y upper", "0.4318", bounds.upper[1])
    yield _number("Figure 3: y lower", "0.0909", bounds.lower[1])
    yield _number("Figure 3: η1, z upper", "25.9094", bounds.upper[2])
    yield _number("Figure 3: η2, z lower", "1.3727", bounds.lower[2])
    yield _fates("Figure 3", "all persist", third, _ALL_PERSIST)
    yield _fates("Figure 4, with λ = 1", "all die out", fourth, _ALL_DIE)
    for number, preset in ((3, third), (4, fourth)):
        check = pp.check_kappa(
            preset.model, 0.4, u0=preset.u0, t1=6000.0, dt=preset.dt, burn_in=1000.0, paths=512
        )
        simulated = plus_minus(check.second_moment, check.second_moment_se)
        yield _statement(
            f"Figure {number}: ⟨x²⟩ ≤ κ", "κ = 0.4", f"⟨x²⟩ = {simulated}", check.bounds_it
        )
    for number, printed, preset, name, bracket in (
        (3, "Theorem 4.1 needs 1.095", third, "sigma1", (0.5, 1.1)),
        (4, "not printed", fourth, "jump_rate", (0.5, 3.0)),
    ):
        root = pp.threshold(preset.model, "predator", name, bracket, t1=2000.0, dt=0.25)
        what = f"Figure {number}: {name} at which the predator is lost"
        yield Claim(what, printed, plus_minus(root.value, root.se), "")


def zhao_song() -> Iterator[Claim]:
    for quiet, noisy, printed in ((1, 2, "12.37, 13.1, 10.6"), (3, 4, "3.066, 1.157, 1.1")):
        preset = pp.preset(f"zhao-song/fig{noisy}")
        found = pp.zhao_song_theorems(preset.model)
        yield _number(f"Figure {quiet}: equilibrium", printed, found.equilibrium)
        margins = (
            f"margins {show(found.published_margins)}; corrected {show(found.corrected_margins)}"
        )
        yield _statement(
            f"Figure {noisy}: Theorem 2's conditions", "hold", margins, found.published_stable
        )
        yield _fates(f"Figure {noisy}", "all persist", preset, _ALL_PERSIST)
    preset = pp.preset("zhao-song/fig1")
    changes: dict[str, Any] = {"q": 0.1, "sigma": (0.4, 0.1, 0.1)}
    margins = show(pp.zhao_song_theorems(preset.model.replace(**changes)).published_margins)
    what = f"Theorem 2 at q = 0.1, σ = (0.4, 0.1, 0.1), u0 = (1, 10, 12), with margins {margins}"
    yield _fates(what, "all persist", preset, _ALL_PERSIST, u0=(1, 10, 12), **changes)


def wang_zhao() -> Iterator[Claim]:
    presets = [pp.preset(f"wang-zhao/fig{i}") for i in (1, 2, 3)]
    first, second, third = (pp.wang_zhao_theorems(preset.model) for preset in presets)
    yield _number("Example 5.1: R0^S", "3.586", first.R0S)
    yield _fates("Example 5.1", "all persist", presets[0], _ALL_PERSIST)
    yield _fates(
        "Theorem 3.1 from u0 = (1, 1, 0.1)", "all persist", presets[0], _ALL_PERSIST, u0=(1, 1, 0.1)
    )
    yield _fates("Theorem 3.1 with k = 0.1", "all persist", presets[0], _ALL_PERSIST, k=0.1)
    gain = presets[1].model.k * presets[1].model.a
    yield _number("Example 5.2: k a, d + σ3²/2", "0.6, 4.2", [gain, second.predator_margin + gain])
    yield _fates("Example 5.2", "the predator dies out", presets[1], {"predator": "dies out"})
    yield Claim(
        "Example 5.2: ϱ; prey's exponent",
        "not printed",
        f"{show(second.rho)}; {show(second.prey_exponent)}",
        "",
    )
    yield _number("Example 5.3: R1", "6.67", third.R1)
    drift = pp.wang_zhao_theorems(presets[2].model.deterministic()).rho
    yield _number("Example 5.3: ϱ's first term", "0.475", drift)
    yield _number("Example 5.3: ϱ's noise term", "1.910", drift - third.rho)
    yield _number("Example 5.3: ϱ", "-1.435", third.rho)
    yield Claim("Example 5.3: prey's exponent", "not printed", show(third.prey_exponent), "")
    yield _fates("Example 5.3", "all die out", presets[2], _ALL_DIE)
