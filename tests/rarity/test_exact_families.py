"""A sample of the random models whose invasion rates are known exactly."""

import exact_families as families
import pytest

# Draws whose periods span few generations, since a long one takes a minute.
QUICK = [(families.plain, 0), (families.plain, 1), (families.square, 0), (families.stages, 0)]
SLOWER = [family for family in families.FAMILIES if family not in dict(QUICK)]


@pytest.mark.parametrize(("family", "number"), QUICK)
def test_a_few_random_models(family, number):
    assert families.judged(family, number, seed=0) == ("right", "covers")


@pytest.mark.slow
def test_one_random_model_of_every_other_kind():
    numbers = {families.harvest: 0, families.jumps: 4}
    found = [families.judged(x, numbers.get(x, 2), seed=0) for x in SLOWER]
    assert [verdict for verdict, _ in found] == ["right"] * len(found)
    # Of seven 95% bounds, two or more miss for 4% of the seeds.
    assert sum(error == "covers" for _, error in found) >= len(found) - 1
