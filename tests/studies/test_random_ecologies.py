"""The studies agree with each other on random models, however those are written down."""

import pytest
from cross_examination import examine


@pytest.mark.slow
@pytest.mark.parametrize("seed", [14])
def test_no_two_answers_contradict_each_other(seed):
    examination = examine(seed)
    assert examination.contradictions == []
    assert examination.answered >= 9 * len(examination.unanswered)
    assert examination.answered >= 15
