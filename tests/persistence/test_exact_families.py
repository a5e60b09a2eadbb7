"""A sample of the random models whose invasion rates are known exactly."""

import exact_families as families
import pytest

# Draws whose periods span few generations, since a long one takes a minute.
QUICK = [(families.plain, 0), (families.plain, 1), (families.square, 0), (families.stages, 0)]


@pytest.mark.slow
@pytest.mark.parametrize(("family", "number"), QUICK)
def test_a_few_random_models(family, number):
    assert families.judged(family, number, seed=0) == ("right", "covers")
