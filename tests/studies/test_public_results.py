"""Every class of jaxpp's that a user can get from a public call has a public name."""

import functools
import inspect
import typing

import pandas
import xarray

import jaxpp as pp

# The modules import these names only for the type checker, since their packages are slow to load.
LAZY_NAMES = {"xarray": xarray, "Dataset": xarray.Dataset, "DataArray": xarray.DataArray}
LAZY_NAMES["DataFrame"] = pandas.DataFrame


def is_ours(thing):
    return str(getattr(thing, "__module__", "")).startswith("jaxpp.")


def classes_in(annotation):
    """Yield our classes in a type, such as `Equilibrium` in `list[Equilibrium] | None`."""
    if inspect.isclass(annotation) and is_ours(annotation):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from classes_in(argument)


def return_type(function):
    return typing.get_type_hints(function, localns=LAZY_NAMES)["return"]


def result_types(name):
    """Yield what a public function returns, or the types of a public class's members."""
    public = getattr(pp, name)
    if inspect.isfunction(public):
        yield name, return_type(public)
    if not inspect.isclass(public):
        return

    for field, annotation in typing.get_type_hints(public, localns=LAZY_NAMES).items():
        if not field.startswith("_"):
            yield f"{name}.{field}", annotation
    for attribute, member in inspect.getmembers(public):
        if isinstance(member, property):
            member = member.fget
        elif isinstance(member, functools.cached_property):
            member = member.func
        if not attribute.startswith("_") and inspect.isroutine(member) and is_ours(member):
            yield f"{name}.{attribute}", return_type(member)


def test_every_class_that_a_public_call_returns_is_public():
    sources = {}
    for name in pp.__all__:
        for source, annotation in result_types(name):
            sources |= dict.fromkeys(classes_in(annotation), source)

    # The search reaches a plain result, one within a list, and one within a field.
    assert {pp.Solution, pp.Equilibrium, pp.Attractor} <= set(sources)
    private = {
        returned.__name__: source
        for returned, source in sources.items()
        if getattr(pp, returned.__name__, None) is not returned
    }
    assert private == {}
