"""The ways that people hold a sample sheet beside a matrix and its weights. Labels win, and a doubt is refused."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from trials import said

from meenvelope import DataWarning, MixedEnvelope, MultiMixedLM

N, NAMES, RIGHT = 24, ["il6", "crp", "tnf"], "~ arm + (1 | id)"
RNG = np.random.default_rng(0)
SHEET = pd.DataFrame({"id": np.arange(N) // 2, "t": np.arange(N) % 2, "arm": np.arange(N) // 2 % 2})
Y = pd.DataFrame(RNG.normal(size=(N, 3)) + RNG.normal(size=(N // 2, 3)).repeat(2, axis=0), columns=NAMES)
W = pd.DataFrame(RNG.lognormal(size=(N, 3)), columns=NAMES)
TEXT, CODES, WELLS = pd.Index([f"{i}-a" for i in range(N)]), pd.Index(5001 + 3 * np.arange(N)), RNG.permutation(N)
DIFFERENCES = Y[SHEET["arm"] == 1].mean() - Y[SHEET["arm"] == 0].mean()  # the design is balanced


def mixed(frame, seed=1):
    return frame.sample(frac=1, random_state=seed)


def with_column(frame, name, labels):
    return frame.set_axis(labels).rename_axis(name).reset_index()


def from_file(frame):
    return mixed(frame).reset_index(drop=True)


def by_visit(subject="id", visit="t"):
    return from_file(SHEET[["id", "t"]].set_axis([subject, visit], axis=1).join(Y))


def fit(sheet, y, **options):
    return MultiMixedLM.from_formula(RIGHT, sheet, responses=y, **options).fit()


def polars(frame):
    return pytest.importorskip("polars").DataFrame({name: column.tolist() for name, column in frame.items()})


def labelled_array(frame):
    return pytest.importorskip("xarray").DataArray(frame, dims=["sample", "protein"])


def annotated(frame, obs=None):
    obs = (frame[[]] if obs is None else obs).rename(index=str)
    return pytest.importorskip("anndata").AnnData(sparse.csr_matrix(frame), obs, frame.T[[]])


BY_VISIT = pd.MultiIndex.from_frame(SHEET[["id", "t"]])
LAYOUTS = {
    "numbers in a column of both": lambda: (
        with_column(SHEET, "tube", CODES),
        from_file(with_column(Y, "tube", CODES)),
    ),
    "the same, in order": lambda: (with_column(SHEET, "barcode", CODES), with_column(Y, "barcode", CODES)),
    "fractions": lambda: (with_column(SHEET, "sample", CODES / 10), from_file(with_column(Y, "sample", CODES / 10))),
    "small numbers in both": lambda: (with_column(SHEET, "well", WELLS), from_file(with_column(Y, "well", WELLS))),
    "columns of other names": lambda: (with_column(SHEET, "tube", CODES), from_file(with_column(Y, "vial", CODES))),
    "text of other names": lambda: (with_column(SHEET, "tube", TEXT), from_file(with_column(Y, "vial", TEXT))),
    "column and index": lambda: (with_column(SHEET, "tube", CODES), mixed(Y.set_axis(CODES))),
    "index and column": lambda: (SHEET.set_axis(TEXT), from_file(with_column(Y, "Unnamed: 0", TEXT))),
    "index named as a column": lambda: (
        with_column(SHEET, "well", WELLS),
        Y.set_axis(pd.Index(WELLS, name="well")).sort_index(),
    ),
    "subject and visit": lambda: (SHEET, from_file(SHEET[["id", "t"]].join(Y))),
    **{
        f"subject and visit as {names}": lambda names=names: (SHEET, by_visit(*names))
        for names in (("\ufeffid", "t"), ("id ", "T"), ("Subject", "t"), ("rat", "t"))
    },
    "subject and visit in obs": lambda: (SHEET, annotated(by_visit()[NAMES], by_visit()[["id", "t"]])),
    "obs that the sheet has recoded": lambda: (SHEET, annotated(Y, SHEET.assign(arm="a"))),
    "a predictor, in order": lambda: (SHEET, SHEET[["arm"]].join(Y)),
    "swapped levels": lambda: (SHEET[["arm"]].set_axis(BY_VISIT), mixed(Y.set_axis(BY_VISIT)).swaplevel()),
    "levels and columns": lambda: (SHEET, mixed(Y.set_axis(BY_VISIT))),
    "one visit of many": lambda: (
        SHEET.set_axis(pd.MultiIndex.from_product([TEXT, [1]], names=["tube", "run"])),
        pd.concat({0: -Y.set_axis(TEXT), 1: Y.set_axis(TEXT)}, names=["run", "tube"]).swaplevel(),
    ),
    "an index named as another column": lambda: (SHEET.set_axis(TEXT), mixed(Y.set_axis(TEXT.rename("id")))),
    "a column of partners": lambda: (SHEET.assign(partner=CODES[::-1]).set_axis(CODES), mixed(Y.set_axis(CODES))),
    "numbers and text": lambda: (SHEET.set_axis(CODES), mixed(Y.set_axis(CODES.astype(str)))),
    "floats and text": lambda: (SHEET.set_axis(CODES.astype(str)), mixed(Y.set_axis(CODES.astype(float)))),
    "padded": lambda: (SHEET.set_axis(TEXT + " "), mixed(Y.set_axis(TEXT))),
    "renamed by R": lambda: (SHEET.set_axis(TEXT), mixed(Y.set_axis("X" + TEXT.str.replace("-", ".")))),
    "numbers renamed by R": lambda: (SHEET.set_axis(CODES), mixed(Y.set_axis("X" + CODES.astype(str)))),
    "repeated extra rows": lambda: (SHEET.set_axis(TEXT), pd.concat([Y[:2].set_axis(["pool"] * 2), Y.set_axis(TEXT)])),
    "leftover numbers": lambda: (mixed(SHEET, 2), mixed(Y)),
    "labels beat leftover numbers": lambda: (
        mixed(with_column(SHEET, "tube", TEXT), 2),
        mixed(from_file(with_column(Y, "tube", TEXT)), 3),
    ),
    "polars": lambda: (polars(with_column(SHEET, "tube", CODES)), polars(mixed(with_column(Y, "tube", CODES)))),
    "xarray": lambda: (SHEET.set_axis(TEXT), labelled_array(mixed(Y.set_axis(TEXT)))),
    "AnnData": lambda: (SHEET.set_axis(TEXT), annotated(mixed(Y.set_axis(TEXT)))),
    "numbered AnnData": lambda: (
        with_column(SHEET, "tube", CODES),
        annotated(from_file(Y), from_file(with_column(SHEET, "tube", CODES))),
    ),
    "array of names": lambda: (SHEET.join(Y), np.array(NAMES)),
    "Series of names": lambda: (SHEET.join(Y), pd.Series(NAMES)),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_rows_are_matched_by_their_labels(layout):
    pd.testing.assert_series_equal(fit(*LAYOUTS[layout]()).params.loc["arm"], DIFFERENCES, check_names=False)


REFUSED = {
    "'tube'.* lacks the data's row 5001": lambda: (
        with_column(SHEET, "tube", CODES),
        with_column(Y, "tube", CODES)[1:],
    ),
    "lacks the data's row '0-a' and 23 more, and has '0_a'": lambda: (
        SHEET.set_axis(TEXT),
        Y.set_axis(TEXT.str.replace("-", "_")),
    ),
    "lacks the data's row '0-a'": lambda: (SHEET.set_axis(TEXT), Y.set_axis(TEXT.str.replace("-", "+"))),
    "repeated labels, such as '0-a'": lambda: (SHEET.set_axis(TEXT), Y.set_axis(TEXT).iloc[[0, *range(N)]]),
    "in one way by its column 'barcode'.* in another by its index": lambda: (
        SHEET.assign(barcode=CODES).set_axis(TEXT),
        Y.assign(barcode=CODES[::-1]).set_axis(TEXT),
    ),
    "in another by its column 'tube'": lambda: (
        SHEET.assign(tube=CODES.to_series().clip(5004).array),
        from_file(Y.assign(tube=CODES.to_series().clip(5004).array)),
    ),
    "in another by its column 'vial'": lambda: (
        SHEET.assign(sample=WELLS + 1),
        from_file(with_column(Y, "vial", WELLS + 1)),
    ),
    "in another by its column 'id'": lambda: (SHEET, from_file(SHEET[["id"]].join(Y))),
    "in another by its column 'SampleID'": lambda: (
        with_column(SHEET, "sample", WELLS),
        from_file(with_column(Y, "SampleID", WELLS)),
    ),
    "in another by its column 'rat'": lambda: (SHEET, by_visit("rat", "week")),
    "in another by its column 'Arm'": lambda: (SHEET, from_file(Y.assign(Arm=SHEET["arm"]))),
    "If its index and the data's column 'run'": lambda: (SHEET.assign(run=WELLS + 1), Y.set_axis(Y.index + 1)),
    "has 24 rows but the data have 20": lambda: (SHEET[4:].reset_index(drop=True), Y),
    r"responses.set_index\('gene'\).T": lambda: (SHEET.set_axis(TEXT), Y.set_axis(TEXT).T.reset_index(names="gene")),
    "title seems to stand above the header": lambda: (
        SHEET.set_axis(TEXT),
        pd.read_csv(io.StringIO("Plasma,,,\n" + Y.set_axis(TEXT).to_csv(index_label="tube")), index_col=0),
    ),
    "got generator": lambda: (SHEET, (name for name in NAMES)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_doubt_is_refused_without_advice_to_match_by_position(message):
    with pytest.raises(ValueError, match=message) as caught:
        fit(*REFUSED[message]())
    assert not any(advice in str(caught.value) for advice in ("to_numpy", ".values", "reset_index"))


@pytest.mark.parametrize("names", [["id", "week"], ["rat", "day"], ["id", "Week "]])
def test_visits_in_another_order_within_subjects(names):
    sheet = SHEET.assign(week=SHEET["t"] / 2)
    y = sheet[["id", "week"]].set_axis(names, axis=1).join(Y).iloc[np.arange(N) ^ 1].reset_index(drop=True)
    found = MultiMixedLM.from_formula("~ week + (1 | id)", sheet, responses=y).fit().params.loc["week"]
    pd.testing.assert_series_equal(found, 2 * Y.groupby(SHEET["t"]).mean().diff().loc[1], check_names=False)


def test_scores_that_are_as_common_as_the_arms_stay_responses():
    y = Y.assign(cured=WELLS % 2)
    assert list(fit(SHEET, y).params) == list(y)
    assert list(fit(SHEET, SHEET[["id"]].join(y)).params) == list(y)


def test_whole_numbers_that_the_sheet_holds_too_stay_responses():
    sheet = SHEET.assign(cd4=500 + 7 * WELLS, run=WELLS)
    assert list(fit(sheet, sheet[["cd4"]].join(Y)).params) == ["cd4", *NAMES]
    with pytest.raises(ValueError, match="must be numeric.*<0.1"):
        dirty = Y.astype(str).replace(str(Y.iloc[3, 0]), "<0.1")
        fit(SHEET.join(dirty), dirty)
    ranks = Y.rank().astype(int) - 1
    np.testing.assert_allclose(fit(sheet, ranks).params, fit(sheet, ranks.to_numpy()).params)


def test_the_notes_say_how_rows_were_matched_and_responses_named():
    assert "its column 'vial' and the data's column 'tube'" in said(fit(*LAYOUTS["columns of other names"]()))
    assert "renumbered after sorting" in said(fit(SHEET, mixed(Y)))
    assert "matched" not in said(fit(SHEET[4:], Y))
    res = fit(SHEET, Y.set_axis([7100, 7101, 7102], axis=1))
    assert "rename(index=str)" in said(res)
    assert pd.DataFrame(index=[7101]).rename(index=str).join(res.top("arm"))["coef"].notna().all()


def test_an_annotated_matrix_stays_sparse():
    assert sparse.issparse(fit(*LAYOUTS["AnnData"]()).model._design.cells.y.values)


@pytest.fixture(scope="module")
def weighted():
    data = SHEET.join(Y).join(W, rsuffix="_w")
    return [MultiMixedLM.from_formula(name + RIGHT, data, weights=name + "_w").fit().llf[name] for name in NAMES]


@pytest.mark.parametrize(
    "weights",
    [
        mixed(W.set_axis(TEXT), 2).iloc[:, ::-1],
        from_file(with_column(W, "tube", TEXT)),
        W.set_axis(TEXT).iloc[:, ::-1].rename(columns=str.upper).add_prefix("w_"),
        W.set_axis(TEXT).set_axis(["V1", "V2", "V3"], axis=1),
        {name: mixed(W[name].set_axis(TEXT), 2) for name in NAMES[::-1]},
    ],
)
def test_weights_are_matched_by_rows_and_by_names(weights, weighted):
    np.testing.assert_allclose(fit(SHEET.set_axis(TEXT), mixed(Y.set_axis(TEXT)), weights=weights).llf, weighted)


def test_weights_named_after_the_columns_behind_the_responses(weighted):
    formula = "np.log(il6) + np.log(crp) + np.log(tnf)" + RIGHT
    res = MultiMixedLM.from_formula(formula, SHEET.join(np.exp(Y)), weights=W.iloc[:, ::-1]).fit()
    np.testing.assert_allclose(res.llf, weighted)
    with pytest.raises(ValueError, match="no column for the response 'il6'; its columns are 'a', 'b' and 'c'"):
        fit(SHEET, Y, weights=W.set_axis(list("abc"), axis=1))


def test_weights_without_labels(weighted):
    sheet, y, w = (one.set_axis(TEXT) for one in (SHEET, Y, W))
    np.testing.assert_allclose(fit(sheet, y, weights=w.to_numpy()).llf, weighted)
    longer = [mixed(pd.concat([one, one[:1].set_axis(["pool"])])) for one in (y, w)]
    np.testing.assert_allclose(fit(sheet, longer[0], weights=longer[1].to_numpy()).llf, weighted)
    with pytest.raises(ValueError, match="weights have no labels"):
        fit(sheet, mixed(y), weights=mixed(w).to_numpy())
    with pytest.raises(ValueError, match="weights have no labels"):
        fit(with_column(SHEET, "tube", TEXT), mixed(y), weights=from_file(w))
    with pytest.warns(DataWarning, match="taken in the data's order"):
        assert fit(sheet, mixed(y), weights=w["il6"].to_numpy()).llf["il6"] == pytest.approx(weighted[0])


def test_the_joint_model_follows_the_same_rule():
    data, y, x = with_column(SHEET.join(Y), "tube", CODES), Y.set_axis(CODES), SHEET[["arm"]].set_axis(CODES)
    model = MixedEnvelope.from_formula("il6 + crp" + RIGHT, data, weights=mixed(W["il6"].set_axis(CODES.astype(str))))
    np.testing.assert_array_equal(model._problem.design.weights, W["il6"])
    np.testing.assert_array_equal(MixedEnvelope(y, labelled_array(mixed(x)), SHEET["id"].set_axis(CODES)).exog, x)
    with pytest.warns(DataWarning, match="groups have no labels.* taken in the order of endog"):
        MixedEnvelope(y, mixed(x), SHEET["id"].to_numpy())
