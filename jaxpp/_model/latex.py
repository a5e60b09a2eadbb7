"""Write a model in LaTeX: its equations, the laws of its jump sizes, and its parameters.

Each line is meant for amsmath's `aligned` environment, and has an & where it is to be aligned.
"""

from collections.abc import Sequence
from typing import NamedTuple

from .._latex import escape_text, name_in_math, number_in_math
from .._terms.forcing import Values
from .._terms.general import GeneralTerms
from .._terms.proportional_jumps import ProportionalJumps
from .._terms.size_laws import JumpSizes
from .display import displayed_parameters, in_rows, is_number
from .structure import ModelStructure

_PARAMETERS_PER_ROW = 5  # which fit the width of a page


class _RandomSize(NamedTuple):
    """A jump size that is drawn anew at each jump.

    Attributes:
        name: Its name in the equations.
        law: The name of its law, such as "uniform".
        parameters: The name in the model of each of that law's numbers, such as {"low": "J_low"}.
        draw: Sizes with the same value here come from one random draw.
    """

    name: str
    law: str
    parameters: dict[str, str]
    draw: object


def as_aligned(equations: Sequence[str], structure: ModelStructure, values: Values) -> str:
    """Set the equations above the laws of the jump sizes, the parameters, and any further terms."""
    in_laws = {name for size in _random_sizes(structure) for name in size.parameters.values()}
    assignments = [
        f"{_symbol(name)} = {_value(name, values)}"
        for name, value in displayed_parameters(structure, values).items()
        if is_number(value) and name not in in_laws
    ]
    lines = [*equations, *jump_laws(structure, values)]
    lines += [f"&{row}" for row in in_rows(assignments, r",\quad ", _PARAMETERS_PER_ROW)]

    # What the equations show needs no mention in words.
    in_equations = {"jumps"} if equations else set()
    if structure.source:
        in_equations |= {"general jumps", "general noise"}
    features = [name for name in structure.features(values) if name not in in_equations]
    if features:
        lines.append(rf"&\text{{with {escape_text(', '.join(features).replace('_', ' '))}}}")
    body = " \\\\\n".join(lines)
    return f"\\begin{{aligned}}\n{body}\n\\end{{aligned}}"


def _symbol(name: str) -> str:
    if name.startswith("jump_rate"):
        label = name.removeprefix("jump_rate").replace("_", "")
        return r"\text{jump rate}" + (f"_{{{label}}}" if label else "")
    return name_in_math(name)


def _value(name: str, values: Values) -> str:
    """Write a parameter's number, or its symbol if it is an array or JAX is tracing it."""
    return number_in_math(f"{values[name]:.6g}") if is_number(values[name]) else _symbol(name)


# The equations of a built-in model


def equations_with_noise(
    drifts: Sequence[str], noise_factors: Sequence[str], structure: ModelStructure
) -> list[str]:
    """Write du = drift dt + σ factor dB + γ u dÑ for each state u.

    Args:
        drifts: The drift of each state, in LaTeX.
        noise_factors: What multiplies each state's σ dB, in LaTeX.
        structure: The model's, which says whether it has jumps, and of which kind.
    """
    jumps = structure.forcing(ProportionalJumps)
    process = r"\tilde{N}" if jumps.compensated else "N"
    lines = []
    states = zip(structure.states, drifts, noise_factors, strict=True)
    for number, (state, drift, noise_factor) in enumerate(states, start=1):
        u = name_in_math(state)
        line = rf"\mathrm{{d}}{u} &= \left({drift}\right)\mathrm{{d}}t"
        line += rf" + \sigma_{{{number}}}\,{noise_factor}\,\mathrm{{d}}B_{{{number}}}"
        if jumps.jumps:
            label = f"_{{{number}}}" if jumps.clocks == "separate" else ""
            line += rf" + \gamma_{{{number}}}\,{u}\,\mathrm{{d}}{process}{label}"
        lines.append(line)
    return lines


# The laws of jump sizes


def jump_laws(structure: ModelStructure, values: Values) -> list[str]:
    """Return a line for the law of each random jump size, and say which are drawn together."""
    sizes = _random_sizes(structure)
    lines = [_law_line(size, values) for size in sizes]
    for draw in dict.fromkeys(size.draw for size in sizes):
        together = [name_in_math(size.name) for size in sizes if size.draw == draw]
        if len(together) > 1:
            lines.append(rf"&\text{{one random draw at each jump sets }} {', '.join(together)}")
    return lines


def _random_sizes(structure: ModelStructure) -> list[_RandomSize]:
    """List the sizes that have a law: first those of `gamma=`, and then the marks."""
    sizes = []
    jumps = structure.forcing(ProportionalJumps)
    if jumps.jumps and jumps.law is not JumpSizes:
        names_in_law = [entry.name for entry in jumps.law._parameters(1, jumps.kinds)]
        for number in range(1, len(structure.states) + 1):
            # The law names its numbers gamma1_low and so on, or gamma_a if all states share them.
            parameters = {
                name.partition("_")[2]: name.replace("gamma1", f"gamma{number}")
                for name in names_in_law
            }
            draw = ("gamma", number) if jumps.clocks == "separate" else "gamma"
            sizes.append(_RandomSize(f"gamma{number}", jumps.marks, parameters, draw))

    for mark in structure.forcing(GeneralTerms).marks:
        name = mark.name.lstrip("_")
        parameters = {full.removeprefix(f"{name}_"): full for full in mark.parameter_names}
        sizes.append(_RandomSize(name, mark.law, parameters, mark.stream))
    return sizes


def _law_line(size: _RandomSize, values: Values) -> str:
    name = name_in_math(size.name)
    p = {role: _value(parameter, values) for role, parameter in size.parameters.items()}
    if size.law == "lognormal":
        variance = rf"\left({p['sd']}\right)^2" if r"\times" in p["sd"] else f"{{{p['sd']}}}^2"
        return rf"\ln(1 + {name}) &\sim \mathrm{{Normal}}({p['mu']},\ {variance})"
    if size.law == "uniform":
        return rf"{name} &\sim \mathrm{{Uniform}}({p['low']},\ {p['high']})"
    if size.law == "beta":
        interval = rf"({p['low']},\ {p['high']})"
        return rf"{name} &\sim \mathrm{{Beta}}({p['a']},\ {p['b']}) \text{{ scaled to }} {interval}"

    possible_sizes = r",\ ".join(p[role] for role in p if role.startswith("size"))
    weights = " : ".join(p[role] for role in p if role.startswith("weight"))
    return rf"{name} &\in \{{{possible_sizes}\}} \text{{ with the odds }} {weights}"
