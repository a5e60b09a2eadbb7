"""Parameters that are derived from others, in a model that was not read from any text."""

import numpy as np
import pytest

from jaxpp._model.model import Blueprint, model_from_blueprint, structure_of, values_of
from jaxpp._model.structure import ModelStructure
from jaxpp._model.ties import Tie, Ties


def halved_noise():
    """Logistic growth whose sigma1 is tied to s/2."""
    tie = Tie("s/2", lambda values, xp: values["s"] / 2, frozenset("s"), is_noise=True)
    structure = ModelStructure((("prey", ("x",)),), ties=Ties(formulas=(("sigma1", tie),)))
    functions = {"growth": lambda u, p: 1 - u, "inflow": None, "noise": None, "derived": None}
    return model_from_blueprint(Blueprint(structure, {"s": np.float64(0.6)}, {}, functions))


def test_a_tied_parameter_follows_its_input_and_is_hidden():
    model = halved_noise().replace(s=0.8)
    (in_run,) = structure_of(model).variants(values_of(model))
    assert in_run["sigma1"] == 0.4
    assert model.sigma.tolist() == [0.4]
    assert "sigma1" not in model.parameters


@pytest.mark.parametrize("change", [{"sigma": [0.1]}, {"sigma": [0.0]}, {"sigma1": 0.0}])
def test_a_change_that_a_tie_would_override_is_refused(change):
    with pytest.raises(ValueError, match="would be ignored. Change s"):
        halved_noise().replace(**change)


def test_a_deterministic_copy_has_no_tied_noise():
    assert halved_noise().deterministic().sigma.tolist() == [0.0]
