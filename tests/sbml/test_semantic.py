"""Cases of the SBML Test Suite, from the folder `semantic` in the one that SALTUS_SBML names."""

import os
from pathlib import Path

import libsbml
import numpy as np
import pytest

import saltus as sl

FOLDER = os.environ.get("SALTUS_SBML")
if not FOLDER:
    pytest.skip("set SALTUS_SBML to the folder of the published files", allow_module_level=True)
roadrunner = pytest.importorskip("roadrunner")

FILES = sorted(Path(FOLDER, "semantic").glob("*/*-sbml-l3v2.xml"))


def test_the_folder_holds_cases():
    assert FILES


@pytest.mark.parametrize("file", FILES, ids=lambda file: file.parent.name)
def test_what_is_read_and_written_again_has_the_published_answer(file):
    """libRoadRunner solves it, since the mean field refuses triggers that depend on counts."""
    try:
        network = sl.Network.from_sbml(file, counts_per_unit=1)
    except sl.ModelError as error:
        assert "not supported" in str(error) or "whole number" in str(error)
        return
    lines = next(file.parent.glob("*-settings.txt")).read_text("utf-8").splitlines()
    settings = {key: text.strip() for key, _, text in (line.partition(":") for line in lines)}
    table = np.genfromtxt(next(file.parent.glob("*-results.csv")), delimiter=",", names=True)
    clock, *names = table.dtype.names
    # A constant that nothing uses, or that went into a stoichiometry, is not in the network.
    names = [name for name in names if name in (*network.outputs, *network.params)]
    assert names
    runner = roadrunner.RoadRunner(network.to_sbml())
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-10, 1e-20
    solved = runner.simulate(0, table[clock][-1], len(table), names)
    document = libsbml.readSBMLFromFile(str(file))
    model = document.getModel()
    for name in names:
        size = 1
        if name in settings["concentration"].replace(",", " ").split():
            size = model.getCompartment(model.getSpecies(name).getCompartment()).getSize()
        rtol, atol = float(settings["relative"]), float(settings["absolute"])
        np.testing.assert_allclose(solved[name] / size, table[name], rtol, atol, err_msg=name)
