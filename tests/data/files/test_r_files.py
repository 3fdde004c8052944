"""R files, written by hand in R's serialisation format (R Internals, section 1.8)."""

import gzip
import struct

import numpy as np
import pandas as pd
import pytest

from ivbma_jax.data.files import read_table
from ivbma_jax.data.formula import from_formula
from ivbma_jax.data.frames.frame import Frame
from ivbma_jax.errors import InputError

NA, NAN = -(2**31), np.nan


def words(*values):
    return struct.pack(f">{len(values)}i", *values)


def char(text):
    raw = text if isinstance(text, bytes) else text.encode()
    return words(9 | (64 if raw.isascii() else 0) << 12, len(raw)) + raw


def node(kind, count, body, attrs):
    attrs = {"class" if name == "kind" else name.replace("row_", "row."): value for name, value in attrs.items()}
    tail = b"".join(words(2 | 1 << 10, 1) + char(name) + value for name, value in attrs.items())
    return words(kind | bool(attrs) << 9 | ("class" in attrs) << 8, count) + body + (tail + words(254)) * bool(attrs)


def real(values, dtype=">f8", **attrs):
    return node(14, len(values), np.asarray(values, dtype).tobytes(), attrs)


def integer(values, code=13, **attrs):
    return node(code, len(values), words(*values), attrs)


def strings(*values):
    return node(16, len(values), b"".join(map(char, values)), {})


def named_list(parts, **attrs):
    return node(19, len(parts), b"".join(parts.values()), {"names": strings(*parts), **attrs})


def data_frame(**parts):
    return named_list(parts, kind=strings("data.frame"), row_names=integer([NA, -3]))


def read(tmp_path, body, native="UTF-8", **options):
    path = tmp_path / "data.rds"
    path.write_bytes(gzip.compress(b"X\n" + words(3, 0x40101, 0x30500, len(native)) + native.encode() + body))
    return read_table(path, **options)


SPSS = strings("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double")
COLUMNS = {
    "declared missing": (real([1, 9, 2], na_values=real([9]), kind=SPSS), [1, NAN, 2]),
    "range of missing": (integer([1, 97, NA], na_range=real([90, 99]), kind=SPSS), [1, NAN, NAN]),
    "labelled": (integer([1, NA, 2], label=strings("Sex"), kind=strings("labelled", "integer")), [1, NAN, 2]),
    "time series": (real([10, 20, 30], tsp=real([2, 4, 1]), kind=strings("ts")), [10, 20, 30]),
    "integer64": (real([5 * 10**9, -3, -(2**63)], ">i8", kind=strings("integer64")), [5e9, -3, NAN]),
    "scaled": (real([-1, 0, 1], dim=integer([3, 1])), [-1, 0, 1]),
    "named": (integer([4, NA, 6], names=strings("a", "b", "c")), [4, NAN, 6]),
    "logical": (integer([1, NA, 0], 10), [1, NAN, 0]),
}


@pytest.mark.parametrize("kind", COLUMNS)
def test_classes_of_column(kind, tmp_path):
    column, expected = COLUMNS[kind]
    frame = read(tmp_path, data_frame(y=real([1, 2, 3]), z=column))
    np.testing.assert_array_equal(frame["z"].to_numpy(float, na_value=NAN), expected)


@pytest.mark.parametrize("holder", [lambda **parts: named_list(parts), data_frame])
@pytest.mark.parametrize("code", [10, 13])
def test_na_in_a_matrix(holder, code, tmp_path):
    frame = read(tmp_path, holder(y=real([1, 2, 3]), W=integer([1, NA, 0, 0, 1, 1], code, dim=integer([3, 2]))))
    np.testing.assert_array_equal(frame[["W1", "W2"]].to_numpy(float, na_value=NAN).T, [[1, NAN, 0], [0, 1, 1]])


def test_the_declared_encoding(tmp_path):
    body = data_frame(town=strings(b"K\xf6ln", "Bonn", "Ulm"))
    assert read(tmp_path, body, "CP1252")["town"][0] == read(tmp_path, body, encoding="latin1")["town"][0] == "Köln"
    assert read(tmp_path, data_frame(town=strings("Köln", "Bonn", "Ulm")), "ANSI_X3.4-1968")["town"][0] == "Köln"
    with pytest.raises(InputError, match="encoding option"):
        read(tmp_path, body)


def test_a_repeated_name_keeps_both_columns_and_is_refused_when_used(tmp_path):
    attrs = {"names": strings("x", "y", "x"), "kind": strings("data.frame"), "row_names": integer([NA, -3])}
    frame = read(tmp_path, node(19, 3, real([1, 2, 3]) + real([4, 5, 6]) + real([7, 8, 9]), attrs))
    assert (list(frame.columns), frame.iloc[0].tolist()) == (["x", "y", "x"], [1, 4, 7])
    with pytest.raises(InputError, match="2 columns named 'x'"):
        Frame(frame).values("x")


def test_dates_and_times(tmp_path):
    day = integer([18500, NA, -1], kind=strings("IDate", "Date"))
    time = real([0.5, NAN, np.inf], kind=strings("POSIXct", "POSIXt"), tzone=strings("Asia/Tokyo"))
    frame = read(tmp_path, data_frame(day=day, time=time))
    assert frame.day.tolist() == [pd.Timestamp("2020-08-26"), pd.NaT, pd.Timestamp("1969-12-31")]
    assert frame.time.tolist() == [pd.Timestamp("1970-01-01 09:00:00.5"), pd.NaT, pd.NaT]


def test_a_date_is_still_a_number_where_a_formula_needs_one(tmp_path):
    days = 18500 + np.arange(30.0)
    y, x, z = map(real, np.random.default_rng(0).normal(size=(3, 30)))
    frame = read(tmp_path, data_frame(y=y, x=x, z=z, day=real(days, kind=strings("Date"))))
    for term, expected in {
        "day": days,
        "I(day - 18500)": days - 18500,
        "I(day - day.min())": days - 18500,
        "I(day > '2020-08-31')": days > 18505,
        "I(day.dt.month)": 8 + (days > 18505),
    }.items():
        data = from_formula(f"y ~ {term} + [x ~ z]", frame)
        np.testing.assert_array_equal(data.w[:, 0], expected)
        np.testing.assert_array_equal(data.encode(frame[3:]).w[:, 0], expected[3:])
    assert "the days since 1970" in from_formula("y ~ day + [x ~ z]", frame).notes[0]


def test_a_level_that_is_na_is_missing(tmp_path):
    levels = node(16, 3, char("low") + words(9, -1) + char("high"), {})
    grade = read(
        tmp_path, data_frame(grade=integer([3, 2, NA], levels=levels, kind=strings("ordered", "factor")))
    ).grade
    assert (grade.cat.codes.tolist(), list(grade.cat.categories), grade.cat.ordered) == (
        [1, -1, -1],
        ["low", "high"],
        True,
    )
