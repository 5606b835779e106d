"""What an editor knows about results."""

import re
from pathlib import Path

import pytest

import saltus as sl

PROGRAM = """
import numpy as np
import saltus as sl

net = sl.models.sis()
reveal_type(sl.simulate(net, [1, 2], n=3, params={"lam": [1, 2]}))
reveal_type(sl.simulate(net, t_max=1))
reveal_type(sl.simulate(net, np.arange(3)).counts["I"])
reveal_type(sl.statistics(net, [1], init=sl.simulate(net, [1]).final).mean["I"])
reveal_type(sl.first_passage(net, "I == 0").time)
sl.simulate(net, [1]).t_max
"""


@pytest.mark.slow
def test_mypy_sees_the_fields_of_results(monkeypatch):
    api = pytest.importorskip("mypy.api")
    # mypy finds an installed copy by itself, and refuses to be pointed at one.
    if (home := Path(sl.__file__).parents[1]).name != "site-packages":
        monkeypatch.setenv("MYPYPATH", str(home))
    report = api.run(
        ["--config-file=", "--ignore-missing-imports", "--follow-imports=silent", "-c", PROGRAM]
    )[0]
    paths, jumps, counts, mean, time = re.findall(r'Revealed type is "(.*)"', report)
    assert paths.endswith(".Paths") and jumps.endswith(".Jumps")
    assert counts.startswith("numpy.ndarray") and "|" not in counts
    assert "ndarray" in mean and "Array" in mean and "ndarray" in time and "None" in time
    [error] = re.findall("error: (.*)", report)
    assert error.startswith('"Paths" has no attribute "t_max"')
