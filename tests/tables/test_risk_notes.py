"""The note under a table of risks says what counts as extinction."""

import json

import pytest
import xarray

import jaxpp as pp


@pytest.mark.parametrize(
    ("census", "note"),
    [
        (None, "Extinction is a fall under 20 for z."),
        (0.5, "Extinction is a count under 20 for z. Counts are made at t = 0.5, 1 and so on."),
    ],
)
def test_the_note_names_the_stage_and_the_census(census, note):
    risks = xarray.Dataset(
        {"probability": ("species", [0.1]), "probability_error": ("species", [0.01])},
        {"species": ["predator"], "watched": ("species", ["z"]), "level": ("species", [20.0])},
        {"settings": json.dumps({"options": {"census": census}})},
    )
    assert note in pp.table(risks).to_markdown()
