"""The files in format_1/ were written by saltus 0.1.0. They are never to be written again."""

import dataclasses
from pathlib import Path

import handmade
import pytest

import saltus as sl

FOLDER = Path(__file__).with_name("format_1")
FORCED = sl.Network(
    "make: 0 -> 2 A @ propensity(k * (1 + sin(t)))",
    {"k": 1, "λ": 3},
    {"A": "2 * λ"},
    [sl.Event("A > 9", {"A": 0, "k": "k / 2"}, at_start=False, persistent=False)],
)
CONTENTS = {
    "paths": (handmade.paths(), sl.TauLeap(step=0.5)),
    "jumps": (handmade.jumps(), sl.FirstReaction()),
    "statistics": (handmade.statistics(sl.grid(k=[1, 2], λ=[3, 4, 5]), FORCED), sl.Direct()),
    "chain": (handmade.statistics(network=sl.models.chain(M=2)), sl.LinearNoise(rtol=1e-6)),
    "stationary": (handmade.stationary(), sl.MasterEquation(max_counts={"A": 9})),
    "first_passage": (handmade.first_passage(), sl.Langevin()),
    "sensitivity": (handmade.sensitivity(), sl.Direct()),
    "modes": (handmade.modes(), sl.MeanField()),
}


@pytest.mark.parametrize("name", CONTENTS)
@pytest.mark.lowest
def test_an_old_file_still_holds_what_was_put_in_it(name):
    result, method = CONTENTS[name]
    handmade.assert_same(sl.load(FOLDER / f"{name}.nc"), dataclasses.replace(result, method=method))
