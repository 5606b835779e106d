"""Dates, long tables and workbooks become the measurements that a plain table would give."""

import io

import numpy as np
from boarding_school import SIR

import saltus as sl
from saltus.fitting.tables.measurements import Measurements


def read(data, **options):
    data = io.StringIO(data) if isinstance(data, str) else data
    return Measurements(SIR, sl.Experiment(data, **options), ["beta"])


def test_an_interval_starts_at_the_previous_row_of_its_own_run():
    text = "t,town,nu,I\n6,b,1,13\n5,b,1,NA\n2,b,1,10\n3,a,1,11\n7,a,1,14\n7,a,1,15\n9,a,2,16\n"
    rows = read(text + ",a,1,\n-1,a,1,\n", replicate="town")
    since = dict(zip(rows.values[:, 0], rows.since[:, 0], strict=True))
    assert since == {10: 0, 13: 5, 11: 0, 14: 3, 15: 3, 16: 0}
    assert [rows.replicate_names[code] for code in rows.replicate] == list("babaaa")
    assert rows.where(2, 0) == "the file, line 2, column 'I'"


def test_numbered_replicates_keep_their_labels():
    rows = read({"t": [1, 1], "well": [10, 2.5], "I": [3, 4]}, replicate="well")
    assert [rows.replicate_names[code] for code in rows.replicate] == ["10", "2.5"]
    np.testing.assert_array_equal(rows.since, [[0], [0]])
