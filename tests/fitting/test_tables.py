"""A file as people really save it gives the same fit as a clean one, or names the cause."""

import codecs
import io

import numpy as np
import pandas as pd
import pytest
from boarding_school import DAYS, IN_BED, fit_outbreak
from hypothesis import given
from hypothesis import strategies as st

import saltus as sl

VALUES = [count + 0.25 for count in IN_BED]
ROWS = [f"{day},{value}" for day, value in zip(DAYS, VALUES, strict=True)]
CLEAN = "\n".join(["day,in_bed", *ROWS]) + "\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")

SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16, big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-le"),
    "UTF-32": CLEAN.encode("utf-32"),
    "code page": ("Grippe à l’école\n" + SEMICOLONS).encode("cp1252"),
    "Windows line ends": CLEAN.replace("\n", "\r\n").encode(),
    "old Mac line ends": CLEAN.replace("\n", "\r").encode(),
    "semicolons and decimal commas": SEMICOLONS.encode(),
    "separator hint": ("sep=;\n" + SEMICOLONS).encode(),
    "three decimal places": SEMICOLONS.replace(",25", ",250").encode(),
    "tabs and decimal commas": SEMICOLONS.replace(";", "\t").encode(),
    "quoted decimal commas": SEMICOLONS.replace(";", ',"').replace("\n", '"\n').encode(),
    "aligned with spaces": CLEAN.replace(",", "    ").encode(),
    "titles": ("Boys in bed, by day\nday,in_bed are the columns\nyear,1978\n\n" + CLEAN).encode(),
    "comments": ("# " + CLEAN.replace("\n5,", "\n# a weekend\n5,")).encode(),
    "empty rows": CLEAN.replace("\n", "\n\n,\n").encode(),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()).encode(),
    "missing values": (CLEAN + "15,NA\n16,\n17,#N/A\n18,nan\n19\n").encode(),
    "case, spaces and units": CLEAN.replace("day,in_bed", " DAY , In Bed (boys) ").encode(),
    "unsorted": "\n".join(["day,in_bed", *ROWS[5:], *ROWS[4::-1]]).encode(),
    "two files joined": "\n".join(["day,in_bed", *ROWS[:7], "day,in_bed", *ROWS[7:]]).encode(),
}


def fit_text(text, **options):
    return fit_outbreak(io.StringIO(text), **options)


def assert_same_as_clean(fit):
    np.testing.assert_array_equal(next(iter(fit.observed.values())), VALUES)
    np.testing.assert_array_equal(fit.times, DAYS)
    assert fit.params["beta"] == fit_outbreak({"day": DAYS, "in_bed": VALUES}).params["beta"]


@pytest.mark.parametrize("form", SAVED)
def test_saved_forms_give_the_same_fit(form, tmp_path):
    (tmp_path / "flu.csv").write_bytes(SAVED[form])
    assert_same_as_clean(fit_outbreak(tmp_path / "flu.csv"))


def test_a_header_is_found_in_its_own_code_page():
    saved = io.BytesIO(CLEAN.replace("day", "день").encode("cp1251"))
    assert_same_as_clean(fit_outbreak(saved, time="день"))


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"in_bed": VALUES}, index=pd.Index(DAYS, name="day")),
        pd.DataFrame({"Day": [*DAYS, 15], "in_bed": pd.array([*VALUES, None], "Float64")}),
        pd.read_csv(io.StringIO(SEMICOLONS), sep=";"),
    ],
)
@pytest.mark.lowest
def test_frames_give_the_same_fit(frame):
    assert_same_as_clean(fit_outbreak(frame))


@given(
    order=st.permutations(range(14)),
    delimiter=st.sampled_from([",", ";", "\t", "|"]),
    padding=st.sampled_from(["", " "]),
    quote=st.sampled_from(["", '"']),
    spelling=st.sampled_from(["{}", "{:.4f}", "{:+.6e}"]),
    comma=st.booleans(),
)
def test_any_mix_of_spellings_is_read_exactly(order, delimiter, padding, quote, spelling, comma):
    mark = "," if comma and (quote or delimiter != ",") else "."
    rows = [(DAYS[i], spelling.format(VALUES[i]).replace(".", mark)) for i in order]
    lines = [
        delimiter.join(f"{padding}{quote}{cell}{quote}{padding}" for cell in row)
        for row in [("day", "in_bed"), *rows]
    ]
    fit = fit_text("\n".join(lines))
    np.testing.assert_array_equal(fit.observed["mean of in_bed"], VALUES)


def test_a_float_among_decimal_commas_keeps_its_value():
    cells = [3.125, *(str(value).replace(".", ",") for value in VALUES[1:])]
    fit = fit_outbreak({"day": DAYS, "in_bed": cells})
    np.testing.assert_array_equal(fit.observed["mean of in_bed"], [3.125, *VALUES[1:]])


def test_row_numbers_and_replicates_need_no_observe():
    saved = pd.DataFrame({"day": DAYS, "Replicate": 1, "I": VALUES}).to_csv()
    fit = fit_outbreak(pd.read_csv(io.StringIO(saved)), observe=None)
    assert_same_as_clean(fit)
    assert "pass replicate='Replicate'" in " ".join(fit.notes)


def test_spaces_in_a_sum_do_not_matter():
    assert_same_as_clean(fit_text(CLEAN.replace("in_bed", "a+b"), observe={"a + b": "I"}))


def test_what_is_left_out_is_reported():
    lines = ["Flu", "day,in_bed,weather", *(f"{row},wet" for row in ROWS), "15,NA,dry"]
    notes = " ".join(fit_text("\n".join(lines)).notes)
    assert "comments: 1." in notes
    assert "not used: 'weather'" in notes
    assert "missing values: 1" in notes


def test_columns_named_after_species_need_no_options():
    fit = fit_text(CLEAN.replace("day,in_bed", "Time,i"), time=None, observe=None)
    assert_same_as_clean(fit)


@pytest.mark.filterwarnings("ignore::saltus.AccuracyWarning")
@pytest.mark.parametrize(("decimal", "value"), [(".", 1.234), (",", 1234)])
def test_an_ambiguous_mark_is_settled_by_decimal(decimal, value):
    text = "day;in_bed\n" + "".join(f"{day};1.234\n" for day in DAYS)
    with pytest.raises(sl.ModelError, match=r"line 2.*'1.234'.*decimal="):
        fit_text(text)
    fit = fit_text(text, decimal=decimal, starts=1)
    np.testing.assert_array_equal(fit.observed["mean of in_bed"], value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("day,in_bed\n", "no rows"),
        ("\n".join(ROWS), "line 1: numbers come before any header"),
        ("0,1\n" + CLEAN, "line 1: numbers come before any header"),
        (CLEAN.replace(".", ","), "line 2 has 3 cells.*Decimal commas"),
        ("day,in_bed,\n1,3,25\n", "line 2 has 3 cells.*Decimal commas"),
        ("day;in_bed\n1;987\n2;1,234\n", "line 3.*thousands mark"),
        (CLEAN + "total,1559\n", "line 16, column 'day': 'total' is not a number"),
        (CLEAN + "15,<5\n", "line 16, column 'in_bed': '<5' is not a number"),
        (CLEAN + "15,#DIV/0!\n", "'#DIV/0!' is not a number"),
        (CLEAN + "1978-02-05,1\n", "for a date"),
        (CLEAN + ",7\n", "line 16, column 'day' is empty, but the row has a measurement"),
        (CLEAN + "-1,7\n", "line 16.*negative"),
        (CLEAN + "15,1e999\n", "line 16.*infinite"),
        (CLEAN + '15,"7\n16,2\n', "line 16: a quotation mark"),
        (SEMICOLONS + "15;2.5\n", "decimal mark elsewhere"),
        ('day,in_bed\n1,"1,234"\n2,7\n', "'1,234' could have a decimal mark or a thousands mark"),
        ("day\tin_bed\n1\t987\n2\t1.234\n", "line 3.*thousands mark"),
        ("day,in_bed,in_bed\n1,2,3\n", "could be any of the columns 2 .* and 3"),
        ("day,inbed\n1,2\n", "unknown column 'in_bed'. Did you mean 'inbed'"),
        ("day,in_bed\n1,NA\n", "'in_bed' has no values"),
        ("day,in_bed,n\n1,2,3\n", "may or may not be the parameter 'N'"),
    ],
)
def test_a_doubtful_file_is_refused_with_the_cause(text, message):
    with pytest.raises(sl.ModelError, match=message):
        fit_text(text)


def test_an_unexplained_column_is_refused():
    with pytest.raises(sl.ModelError, match="'in_bed' is none of the network's"):
        fit_text(CLEAN, observe=None)


def test_files_that_are_not_text_are_named(tmp_path):
    with pytest.raises(sl.ModelError, match="cannot read"):
        fit_outbreak(tmp_path / "absent.csv")
    with pytest.raises(sl.ModelError, match="workbook"):
        fit_outbreak(io.BytesIO(b"PK\x03\x04..."))
