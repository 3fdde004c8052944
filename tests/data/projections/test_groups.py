import numpy as np
import pandas as pd
import pytest

from ivbma_jax.data.arrays import from_arrays
from ivbma_jax.data.dataset import Dataset
from ivbma_jax.data.formula import from_formula
from ivbma_jax.errors import InputError

FORMULA = "y ~ w + [x ~ z]"


def panel(units=40, years=5):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(units * years, 4)), columns=list("yxzw"))
    unit, year = np.divmod(np.arange(len(frame)), years)
    return frame.assign(unit=unit, year=year, size=rng.uniform(1, 3, len(frame)))


def test_groups_and_clusters_survive_storage():
    frame = panel()
    data = from_formula(FORMULA, frame, absorb=["unit", "year"], cluster=["year", "unit"], robust=True)
    for copy in (data, Dataset.from_storage(*data.to_storage())):
        np.testing.assert_array_equal(copy.groups, frame[["unit", "year"]])
        np.testing.assert_array_equal(copy.clusters, frame[["year", "unit"]])
        np.testing.assert_array_equal(copy.observed, frame[["y", "x"]])
        assert (copy.clustered, copy.robust, copy.fingerprint()) == (("year", "unit"), True, data.fingerprint())
        rows = copy.encode(frame[7:9].drop(columns="year"))
        assert rows.groups.tolist() == [[1, -1], [1, -1]]
        np.testing.assert_array_equal(rows.observed, frame[["y", "x"]][7:9])


def test_clusters_change_the_fingerprint():
    options = [{}, {"robust": True}, {"cluster": "unit"}]
    prints = {from_formula(FORMULA, panel(), **option).fingerprint() for option in options}
    prints.add(from_formula(FORMULA, panel().assign(unit=panel().year), cluster="unit").fingerprint())
    assert len(prints) == 4


@pytest.mark.parametrize("absorb", [[], ["unit"], ["unit", "year"]])
def test_holding_out_equals_never_having_seen(absorb):
    frame, options = panel(), {"absorb": absorb, "weights": "size", "cluster": "unit"}
    rows = np.array([5, 6, 7, 8, 9, 31, 77])  # all of unit 1, and two more
    kept, held = from_formula(FORMULA, frame, **options).hold_out(rows)
    fresh = from_formula(FORMULA, frame.drop(rows), **options)
    for name in ("y", "x", "z", "w", "weights", "clusters", *["groups", "observed"] * bool(absorb)):
        np.testing.assert_allclose(getattr(kept, name), getattr(fresh, name), atol=1e-10)
    np.testing.assert_allclose(kept.reduction.factor, fresh.reduction.factor, atol=1e-10)
    assert kept.reduction.count == fresh.reduction.count
    new = fresh.encode(frame.loc[rows[5:]])
    for name in ("y", "x", "z", "w", "offset", "weights", *["groups", "observed"] * bool(absorb)):
        np.testing.assert_allclose(getattr(held, name)[5:], getattr(new, name), atol=1e-10)
    if absorb:
        assert (held.groups[:5, 0] == -1).all() and np.isnan(held.offset[:5]).all()


def test_a_held_out_row_that_alone_joins_two_parts_has_no_effect():
    frame = panel()
    frame.loc[101:, "year"] += 5  # row 100 keeps an early year in a late unit
    held = from_formula(FORMULA, frame, absorb=["unit", "year"]).hold_out(np.array([3, 100]))[1]
    assert np.isnan(held.offset).tolist() == (held.groups < 0).any(axis=1).tolist() == [False, True]


def test_cluster_labels_of_any_kind():
    frame = panel()
    labels = [None, *(f"u{unit:02}" for unit in frame.unit[1:])]
    by_name = from_formula(FORMULA, frame.assign(unit=labels), cluster=["unit", "year"])
    assert by_name.notes[0] == "Dropped 1 of 200 rows for missing values in 'unit'."
    for cluster in ([labels, frame.year], frame[["unit", "year"]].assign(unit=labels), np.c_[labels, frame.year]):
        data = from_arrays(frame.y, frame.x, frame.z, frame.w, cluster=cluster)
        np.testing.assert_array_equal(data.clusters, by_name.clusters)


def test_clusters_that_cannot_carry_the_inference():
    frame = panel()

    def notes(absorb=(), **columns):
        return " ".join(from_formula(FORMULA, frame.assign(**columns), cluster="unit", absorb=absorb).notes)

    assert notes() == notes(["unit", "year"]) == notes(z=frame.unit < 3) == ""
    assert "only 10 clusters" in notes(unit=frame.unit // 4)
    assert "holds 25% of the rows" in notes(unit=frame.unit.clip(9))
    treated = (frame.unit < 2) & (frame.year > 2)
    assert "'z' varies in only one or two" in notes(z=treated)
    assert "'z' varies in only one or two" in notes(["unit", "year"], z=treated + frame.unit)
    with pytest.raises(InputError, match="one cluster"):
        notes(unit=1)
    with pytest.raises(InputError, match="one or two ways"):
        from_formula(FORMULA, frame, cluster=["unit", "year", "size"])
