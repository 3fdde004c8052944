"""The codes that mean missing, and the encodings of Stata's and SAS's files."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from ivbma_jax.data.files import read_table
from ivbma_jax.data.frames.frame import VALUE_NOTES
from ivbma_jax.errors import InputError

TABLE = pd.DataFrame({"id": [99, 2**53 + 1, 3], "age": [99, 40, -999], "pay": [1.5, -999, 2], "job": ["a", "b", "DK"]})
WRITERS = {"csv": "to_csv", "parquet": "to_parquet"}


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize(
    "codes", [[-999, "dk", "age=99"], {"age": [99, "-999"], "Pay": -999.0, "job": "DK"}], ids=["list", "mapping"]
)
def test_codes_become_missing_in_their_columns(suffix, codes, tmp_path):
    path = tmp_path / f"data.{suffix}"
    getattr(TABLE, WRITERS[suffix])(path, index=False)
    frame = read_table(path, missing=codes)
    assert [column.dropna().tolist() for _, column in frame.items()] == [TABLE.id.tolist(), [40], [1.5, 2], ["a", "b"]]


def test_a_word_among_numbers_leaves_numbers(tmp_path):
    path = tmp_path / "data.csv"
    path.write_text("id;pay\n1;1,5\n2;refused\n3;Refused\n4;-9,9\n5;refused\n")
    np.testing.assert_array_equal(read_table(path, missing=["refused", -9.9]).pay, [1.5] + [np.nan] * 4)
    with pytest.raises(InputError, match="Did you mean 'pay'"):
        read_table(path, missing={"pays": 9})
    with pytest.raises(InputError, match="missing takes numbers and words"):
        read_table(path, missing=[[9]])


def test_categories_and_single_precision(tmp_path):
    path = tmp_path / "data.parquet"
    pd.DataFrame({"job": pd.Categorical(["b", "DK"], ["b", "DK"]), "pay": np.float32([-9.9, 1])}).to_parquet(path)
    frame = read_table(path, missing=["DK", -9.9])
    assert (frame.job.cat.categories.tolist(), frame.pay.isna().tolist()) == (["b"], [True, False])


@pytest.mark.parametrize("kind", ["dta", "xport"])
@pytest.mark.parametrize("encoding", [None, "latin-1", "latin_1", "windows-1252"])
def test_windows_text_in_labels_and_values(kind, encoding, tmp_path):
    path = tmp_path / {"dta": "data.dta", "xport": "data.xpt"}[kind]
    table = pd.DataFrame({"y": [1.0, 2.0], "town": ["K#ln", "Ulm"]})
    getattr(pyreadstat, f"write_{kind}")(table, str(path), column_labels=["Gr#sse", "Town"])
    path.write_bytes(path.read_bytes().replace(b"K#ln", b"K\xf6ln").replace(b"Gr#sse", b"Gr\xf6sse"))
    frame = read_table(path, encoding=encoding)
    assert frame.to_dict("list") == {"y": [1, 2], "town": ["Köln", "Ulm"]}
    assert ("town" in frame.attrs.get(VALUE_NOTES, {})) == (encoding is None)
    for wrong in ("utf-8", "no-such"):
        with pytest.raises(InputError, match=f"cannot be read as {wrong}"):
            read_table(path, encoding=wrong)


def test_a_windows_label_leaves_unicode_values_whole(tmp_path):
    path = tmp_path / "data.dta"
    pyreadstat.write_dta(pd.DataFrame({"town": ["Łódź", "Köln"]}), str(path), column_labels=["Gr#sse"])
    path.write_bytes(path.read_bytes().replace(b"Gr#sse", b"Gr\xf6sse"))
    assert read_table(path).town.tolist() == ["Łódź", "Köln"]
