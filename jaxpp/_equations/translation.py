"""Translate a text into the functions, options and parameters of a `Model`.

`translate` runs all the stages of the reader in turn. It needs only a `Recipe`, which a result file
can store, so it serves alike for a new model and for the rerun of a stored one.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

from .._model.spellings import name_key
from .edition import Edition
from .functions import Rate
from .model_terms import ModelTerms
from .names import Names
from .parameter_roles import ParameterRoles, assign_roles
from .recipe import Recipe
from .source import source_of
from .system import MOST_STATES, MissingNamesError, System, read_system
from .tree import Leaf, MistakeError, parameter, substituted
from .typed import TypedEquations

UserFunctions = Mapping[str, Callable[..., Any]]


class Translation(NamedTuple):
    """What a text says about its model.

    Attributes:
        states: The names of the densities, in order.
        functions: The model's `growth`, `inflow` and `noise`.
        options: The options of `Model` that the equations set.
        parameters: What becomes of each parameter.
        source: The equations, for the model to keep.
    """

    states: list[str]
    functions: dict[str, Rate | None]
    options: dict[str, Any]
    parameters: ParameterRoles
    source: TypedEquations


class MissingParametersError(ValueError):
    """The text uses `names` that are not in `params`. A caller may be able to supply them."""

    names: Collection[str] = ()


def translate(recipe: Recipe, functions: UserFunctions | None = None) -> Translation:
    """Read the recipe's text. `functions` holds the Python functions that the recipe names."""
    functions = functions or {}
    marks = recipe.marks or []
    declared = _distinct_names([*recipe.params, *marks, *functions])

    # To the reader a random size is a parameter like any other, so we give each a dummy value.
    # We do not know the number of states yet, so a law in gamma= stands for all possible gamma_i.
    law_names = [f"gamma{i + 1}" for i in range(MOST_STATES)] if recipe.marked else []
    random_sizes = [*(name for name in law_names if not declared.get(name)), *marks]
    params = dict.fromkeys(random_sizes, 0.0) | recipe.params

    edition = Edition(is_current=recipe.edition is not None)
    source = source_of(recipe.text, edition)
    try:
        system = read_system(source, params, recipe.states, functions, bool(recipe.switching))
        terms = ModelTerms(recipe, system, edition)
        if not edition.matters:
            recipe = recipe._replace(edition=None)
        return _translate_system(recipe, system, terms, functions, law_names)
    except MissingNamesError as mistake:
        error = MissingParametersError(str(source.located(mistake)))
        error.names = mistake.names
        raise error from None
    except MistakeError as mistake:
        raise source.located(mistake) from None


def _distinct_names(names: Sequence[str]) -> Names:
    """Refuse two spellings of one name, and the names t and dt."""
    declared = Names()
    for name in names:
        earlier = declared.entry(name)
        if earlier or name_key(name) in ("t", "dt"):
            same = repr(earlier.name) if earlier else "the time"
            raise ValueError(f"params has {name!r}, which reads the same as {same}. Rename it.")
        declared.add(name, Leaf("param", name))
    return declared


def _translate_system(
    recipe: Recipe,
    system: System,
    terms: ModelTerms,
    functions: UserFunctions,
    law_names: Sequence[str],
) -> Translation:
    roles = assign_roles(recipe, system, terms, law_names)
    borrowed = roles.ties.borrowed
    random_sizes = [*law_names, *(recipe.marks or ())]
    source = TypedEquations(
        text=recipe.text,
        system=_system_to_keep(system, terms, roles, random_sizes),
        recipe=recipe,
        functions=functions,
        losses=tuple(terms.delayed_losses),
    )
    return Translation(
        states=terms.states,
        functions=terms.rate_functions(borrowed),
        options=terms.options(borrowed, [*law_names, *roles.renamed_marks], roles.starts),
        parameters=roles,
        source=source,
    )


def _system_to_keep(
    system: System, terms: ModelTerms, roles: ParameterRoles, random_sizes: Sequence[str]
) -> System:
    """Put the equations in the model's order, and prepare the definitions for use in `average=`."""
    replacements = dict(roles.spent)
    for name in terms.auxiliaries:
        replacements[Leaf("state", name)] = parameter(name)
    # A random size has no value between jumps, and must not pass for a parameter of the same name.
    for name in random_sizes:
        replacements[Leaf("param", name)] = parameter(f"_{name}")

    definitions = tuple(
        definition._replace(body=substituted(definition.body, replacements))
        for definition in system.definitions
    )
    equations = {name: system.equations[name] for name in (*terms.states, *terms.auxiliaries)}
    return system._replace(equations=equations, starts=roles.starts, definitions=definitions)
