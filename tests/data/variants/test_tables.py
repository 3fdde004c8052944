"""Published estimates that are not what they are taken for, and TwoSampleMR's harmonised table."""

import numpy as np
import pandas as pd
import pytest

from ivbma_jax.data.checks import limits
from ivbma_jax.data.dataset import Dataset
from ivbma_jax.data.summaries import from_summaries
from ivbma_jax.errors import InputError

FORMULA, SE = "beta.outcome ~ beta.exposure", {"beta.outcome": "se.outcome", "beta.exposure": "se.exposure"}
NAMES = [f"rs{number}" for number in (31, 4, 159, 26, 5, 35)]
SIGNS = np.array([1, -1, -1, 1, -1, 1])
MATRIX = 0.6 ** abs(np.subtract.outer(range(6), range(6))) * np.outer(SIGNS, SIGNS)
SHUFFLED = [3, 0, 5, 1, 4, 2]


def harmonised(count=6, **changes):
    rng = np.random.default_rng(0)
    x = rng.uniform(0.05, 0.1, count) * np.resize(SIGNS, count)
    columns = {
        "SNP": NAMES if count == 6 else [f"rs{number}" for number in range(count)],
        "beta.exposure": x,
        "beta.outcome": rng.normal(0.4 * x, 0.01),
        "se.exposure": 0.004,
        "se.outcome": 0.01,
        "mr_keep": True,
    }
    for side in ("outcome", "exposure"):
        columns |= {f"effect_allele.{side}": "A", f"other_allele.{side}": "G", f"id.{side}": side}
    return pd.DataFrame(columns | {name.replace("__", "."): values for name, values in changes.items()})


def labelled(labels, matrix=MATRIX):
    return pd.DataFrame(matrix, labels, labels).iloc[SHUFFLED, SHUFFLED]


def test_a_harmonised_table_is_read_as_it_is():
    table = harmonised()
    data = from_summaries(FORMULA, table)
    assert (data.names.instruments, data.notes) == (tuple(NAMES), ())
    np.testing.assert_array_equal(data.associations.errors, table[["se.outcome", "se.exposure"]])
    assert from_summaries(FORMULA, table, SE).names.instruments[0] == "Z1"


@pytest.mark.parametrize("marks", [[False, True, None], ["FALSE", "TRUE", None], [0, 1, np.nan]])
def test_rows_that_are_not_to_be_kept_leave_before_any_check(marks):
    table = harmonised(mr_keep=marks + marks[1:2] * 3)
    table.loc[0, ["SNP", "se.outcome"]] = NAMES[1], 0
    data = from_summaries(FORMULA, table, correlation=MATRIX)
    kept = [1, 3, 4, 5]
    np.testing.assert_array_equal(data.y, table["beta.outcome"][kept])
    np.testing.assert_allclose(data.associations.correlation, MATRIX[np.ix_(kept, kept)])
    assert data.notes[0].startswith("Left out 2 of 6 variants, for which 'mr_keep'")


@pytest.mark.parametrize("se", [None, SE])
@pytest.mark.parametrize(
    "matrix",
    [
        labelled(NAMES),
        labelled([f"{name}_A_G" for name in NAMES]),
        labelled([f"{name.upper()}:G:A" for name in NAMES]),
        labelled(NAMES).set_axis([f"V{number}" for number in range(6)], axis=1),
        labelled(NAMES)[::-1].reset_index(),
    ],
)
def test_a_labelled_matrix_is_matched_by_name(matrix, se):
    data = from_summaries(FORMULA, harmonised(), se, matrix)
    np.testing.assert_allclose(data.associations.correlation, MATRIX)
    assert not data.notes


def test_names_that_r_has_respelt_are_matched():
    names = [f"1:{name[2:]}:A:G" for name in NAMES]
    data = from_summaries(FORMULA, harmonised(SNP=names), None, labelled([f"X{n.replace(':', '.')}" for n in names]))
    np.testing.assert_allclose(data.associations.correlation, MATRIX)


def test_correlations_are_turned_to_the_effect_alleles():
    signs = np.array([1, 1, -1, 1, -1, 1])
    labels = [name + ("_A_G" if sign > 0 else "_G_A") for name, sign in zip(NAMES, signs, strict=True)]
    data = from_summaries(FORMULA, harmonised(), None, labelled(labels, MATRIX * np.outer(signs, signs)))
    np.testing.assert_allclose(data.associations.correlation, MATRIX)
    assert "'rs159_G_A' and 'rs5_G_A'" in data.notes[0]


@pytest.mark.parametrize(
    ("table", "matrix", "text"),
    [
        (harmonised(), labelled(list("abcdef")), "matched by position"),
        (harmonised(), labelled([f"{name}_C_T" for name in NAMES]), "has neither allele"),
        (harmonised().filter(regex="SNP|beta|se"), labelled([f"{n}_A_G" for n in NAMES]), "no column 'effect_allele'"),
        (harmonised(), MATRIX**2, "squared correlations"),
        (harmonised()[:2], MATRIX[:2, :2] ** 2, "squared correlations"),
        (harmonised(beta__outcome=np.exp(harmonised()["beta.outcome"])), None, "'beta.outcome' looks like odds"),
        (harmonised(beta__exposure=np.exp(harmonised()["beta.exposure"])), None, "'beta.exposure' looks like odds"),
        (harmonised(SNP=[*NAMES[:5], "rs4"]), None, "'SNP' repeats 'rs4'"),
        (harmonised().iloc[[0, 1, 2, 1]].drop(columns="SNP"), None, "'Z2' and 'Z4' repeat each other's"),
        (harmonised(id__outcome=list("aaabbb")), None, "stacks 2 studies in 'id.outcome'"),
        (harmonised(mr_keep="maybe"), None, "'mr_keep' holds more than"),
    ],
)
def test_a_doubt_is_a_note_and_no_refusal(table, matrix, text):
    (note,) = from_summaries(FORMULA, table, SE, matrix).notes
    assert text in note


def test_alleles_disagree_unless_only_the_strand_differs():
    exposure, outcome = ["AG", "AG", "AG", "AT", "AG", "AG"], ["ag", "GA", "TC", "TA", "AC", "  "]
    table = harmonised()
    for side, pairs in (("exposure", exposure), ("outcome", outcome)):
        table[[f"effect_allele.{side}", f"other_allele.{side}"]] = [list(pair) for pair in pairs]
    (note,) = from_summaries(FORMULA, table).notes
    assert "disagree for 'rs4', 'rs26' and 'rs5'." in note


def test_stacked_studies_are_named_as_the_cause_of_repeats():
    with pytest.raises(InputError, match="Select the rows of one exposure and one outcome"):
        from_summaries(FORMULA, pd.concat([harmonised(), harmonised(id__outcome="other")]))


def test_odds_ratios_are_saved():
    for wanted in (False, True):
        data = from_summaries(FORMULA, harmonised(), odds_ratios=wanted)
        assert Dataset.from_storage(*data.to_storage()).odds_ratios is wanted


@pytest.mark.parametrize(("count", "is_correlated"), [(4000, False), (2000, True)])
def test_the_limits_on_variants(count, is_correlated, monkeypatch):
    needed = 8 * 51 * count**2
    monkeypatch.setattr(limits, "available_memory", lambda: needed)
    matrix = np.eye(count) if is_correlated else None
    assert len(from_summaries(FORMULA, harmonised(count), None, matrix).names.instruments) == count
    with pytest.raises(InputError, match=f"variants, and the limit is {count:,}. Keep the strongest"):
        from_summaries(FORMULA, harmonised(count + 1), None, matrix)
    monkeypatch.setattr(limits, "available_memory", lambda: needed - 1)
    with pytest.raises(InputError, match=f"enough for {count - 1:,} variants"):
        from_summaries(FORMULA, harmonised(count), None, matrix)


def test_each_exposure_takes_more_memory(monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: 8 * 57 * 1000**2)
    limits.check_variant_memory(1000, 2)
    with pytest.raises(InputError, match=r"3 exposure\(s\) need about 0.50 GB, and 0.46 GB is free"):
        limits.check_variant_memory(1000, 3)


def test_overlapping_samples_take_more_memory(monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: 8 * 62 * 100**2)
    assert len(from_summaries(FORMULA, harmonised(100)).y) == 100
    with pytest.raises(InputError, match="enough for 99 variants"):
        from_summaries(FORMULA, harmonised(100), error_correlation=0.3)
