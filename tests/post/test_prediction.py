import dense
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from studies import model_of

from meenvelope import DataWarning, MixedEnvelope, ResponseEnvelope


def conditional(results, subject, x, z, noise=None, cross=0):
    """The mean and the squared error of x B + z b + e, where e has variance `noise` and covariance `cross` with y."""
    params, cov_resid, cov_re = dense.parameters(results)
    covariance = z @ cov_re @ subject.z.T + cross
    gain = covariance @ np.linalg.inv(subject.covariance(cov_resid, cov_re))
    k, r = params.shape
    sensitivity, cov_params = x - gain @ subject.x, dense.by_response(results.cov_params().to_numpy(), r, k)
    variance = z @ cov_re @ z.T - gain @ covariance.T + sensitivity @ cov_params @ sensitivity.T
    return x @ params.ravel() + gain @ (subject.y - subject.x @ params.ravel()), np.diag(
        variance + (0 if noise is None else noise)
    )


def test_random_effects_are_the_dense_conditional_moments(either_fit):
    params, cov_resid, cov_re = dense.parameters(either_fit)
    effects, covariances = either_fit.random_effects, either_fit.random_effects_cov
    for subject in dense.subjects(either_fit.model):
        gain = cov_re @ subject.z.T @ np.linalg.inv(subject.covariance(cov_resid, cov_re))
        assert_allclose(effects.loc[subject.label], gain @ (subject.y - subject.x @ params.ravel()), atol=1e-10)
        assert_allclose(covariances[subject.label], cov_re - gain @ subject.z @ cov_re, atol=1e-10)


def test_subject_predictions_and_errors_are_the_dense_ones(either_fit):
    new = pd.DataFrame({"id": [5, 17, 999], "x1": 0.3, "x2": -1.0, "x3": 0.7, "z1": 2.0}, index=list("abc"))
    x, z = np.kron([1, 0.3, -1, 0.7], np.eye(3)), np.kron([1, 2], np.eye(3))
    prediction, subjects = either_fit.get_prediction(new), dense.subjects(either_fit.model)
    for row, subject in (("a", subjects[4]), ("b", subjects[16])):
        mean, variance = conditional(either_fit, subject, x, z)
        assert_allclose(prediction.predicted_mean.loc[row], mean)
        assert_allclose(prediction.se_mean.loc[row] ** 2, variance)
        assert_allclose(prediction.se_obs.loc[row] ** 2, variance + np.diag(either_fit.cov_resid))
    population = either_fit.t_test(np.kron(np.eye(3), [1, 0.3, -1, 0.7]))
    assert_allclose(prediction.predicted_mean.loc["c"], population.effect)
    assert_allclose(prediction.conf_int().loc["c"].to_numpy().reshape(3, 2), population.conf_int())
    spread = np.diag(z @ either_fit.cov_re.to_numpy() @ z.T + either_fit.cov_resid)
    assert_allclose(prediction.se_obs.loc["c"] ** 2, population.sd**2 + spread)


def test_filled_cells_are_the_dense_conditional_moments(holed_fit, holed_study):
    model, data = holed_fit.model, holed_study[0]
    filled, errors, cov_resid = holed_fit.fill_missing(), holed_fit.fill_missing_se(), holed_fit.cov_resid.to_numpy()
    for subject in dense.subjects(model):
        rows = model.groups == subject.label
        noise = np.kron(np.eye(rows.sum()), cov_resid)
        x, z = np.kron(model.exog[rows], np.eye(3)), np.kron(model.exog_re[rows], np.eye(3))
        mean, variance = conditional(holed_fit, subject, x, z, noise, noise[:, subject.seen])
        assert_allclose(filled[rows].to_numpy().ravel(), mean, atol=1e-9)
        assert_allclose(errors[rows].to_numpy().ravel() ** 2, variance, atol=1e-9)
    assert_frame_equal(filled.where(data[filled.columns].notna()), data[filled.columns], check_exact=True)


def test_training_rows_give_fitted_values_and_residuals(holed_fit, holed_study):
    data = holed_study[0]
    y = data[["y1", "y2", "y3"]]
    assert_frame_equal(holed_fit.predict(data), holed_fit.fittedvalues)
    assert_frame_equal(holed_fit.resid, y - holed_fit.fittedvalues)
    assert_frame_equal(holed_fit.resid_marginal, y - holed_fit.predict(data.drop(columns=["id", "z1"])))
    assert_frame_equal(holed_fit.get_prediction().summary_frame(), holed_fit.get_prediction(data).summary_frame())


def test_history_stands_in_for_the_fitted_rows(holed_fit, holed_study):
    data = holed_study[0]
    first, second = data["id"].value_counts().index[:2]
    past = data[data["id"].isin([first, second])]
    renamed = past.assign(id=past["id"].map({first: "new b", second: "new a"}))
    expected = holed_fit.get_prediction(past).summary_frame()
    assert_frame_equal(
        holed_fit.get_prediction(renamed[["id", "x1", "x2", "x3", "z1"]], history=renamed).summary_frame(), expected
    )
    assert_frame_equal(
        holed_fit.get_prediction(data, history=past).summary_frame(), holed_fit.get_prediction().summary_frame()
    )
    assert not np.allclose(holed_fit.predict(past, history=past[:1]), holed_fit.predict(past))
    with pytest.raises(ValueError, match="No subject in history"):
        holed_fit.predict(past, history=renamed)


def test_a_missing_predictor_gives_a_missing_prediction(fit, study):
    rows = study[0][:3].assign(x1=[0, np.nan, 1])
    assert fit.get_prediction(rows).summary_frame().isna().all(axis=1).tolist() == [False, True, False]
    assert fit.predict(study[0][:0]).shape == (0, 3)


def test_arrays_predict_as_formulas_do(fit):
    model = fit.model
    y, x, z, groups = model.endog, model.exog, model.exog_re, model.groups
    results = MixedEnvelope(y, x, groups, z).fit(1)
    assert_allclose(results.predict(x, groups=groups, exog_re=z), fit.fittedvalues, atol=1e-8)
    history = {"endog": y, "exog": x, "groups": groups + 100, "exog_re": z}
    assert_allclose(results.predict(x, groups=groups + 100, exog_re=z, history=history), fit.fittedvalues, atol=1e-8)


def test_classic_intervals_are_those_of_ols(study):
    data = study[0]
    ours = ResponseEnvelope.from_formula("y1 + y2 ~ x1", data).fit(2, reml=True, cov_type="asymptotic")
    theirs = smf.ols("y2 ~ x1", data).fit().get_prediction(data[:5]).summary_frame()
    assert_frame_equal(ours.get_prediction(data[:5]).summary_frame()["y2"], theirs, atol=1e-5)
    assert ours.random_effects.shape == (len(data), 0)


def test_missing_options(holed_study):
    data, truth = holed_study
    responses = list(truth.params.columns)
    assert model_of(data, truth, missing="drop").fit(3).llf == pytest.approx(model_of(data.dropna(), truth).fit(3).llf)
    filled = data.fillna(data[responses].mean())
    assert model_of(data, truth, missing="mean").fit(3).llf == pytest.approx(model_of(filled, truth).fit(3).llf)


@pytest.mark.parametrize(
    "convert", [pd.Series.to_numpy, lambda ids: ids.astype(str), lambda ids: ids.astype("category")]
)
def test_ids_passed_as_values_are_found_again_in_the_data(study, convert):
    data = study[0]
    results = MixedEnvelope.from_formula("y1 + y2 ~ x1", data, groups=convert(data["id"])).fit(2)
    assert_frame_equal(results.predict(data), results.fittedvalues)


def test_ids_from_outside_the_data_are_not_dropped_silently(study):
    data, ids = study[0], study[0]["id"].to_numpy() + 100
    results = MixedEnvelope.from_formula("y1 + y2 ~ x1", data, groups=ids).fit(2)
    with pytest.warns(DataWarning, match="population predictions"):
        assert_frame_equal(results.predict(data), results.predict(level="population"))
    assert_frame_equal(results.predict(data, groups=ids), results.fittedvalues)


def test_intervals_without_any_free_coefficient(holed_study):
    results = MixedEnvelope.from_formula("y1 + y2 ~ 0 + x1", holed_study[0], groups="id").fit(0, cov_type="asymptotic")
    assert (results.get_prediction(level="population").se_mean == 0).all(axis=None)
    assert (results.get_prediction().se_mean > 0).all(axis=None)
    assert (results.fill_missing_se() > 0).equals(results.resid.isna())


@pytest.mark.parametrize("cov_type", ["asymptotic", "robust", "bootstrap"])
def test_a_population_mean_has_the_interval_of_its_t_test(fit, study, cov_type):
    results, rows = fit.get_robustcov_results(cov_type), study[0][:30]
    intervals = results.get_prediction(rows, level="population").conf_int()
    for i in (0, 29):
        test = results.t_test(np.kron(np.eye(3), results.model.exog[i]))
        assert_allclose(intervals.iloc[i].to_numpy().reshape(3, 2), test.conf_int())


def test_intervals_that_rest_on_the_covariances_take_the_fewest_degrees_of_freedom(fit):
    results = fit.get_robustcov_results("asymptotic")
    df, prediction = results.summary_frame()["df"]["y1"], results.get_prediction()
    assert df.max() > 2 * df.min()
    for obs, errors in ((False, prediction.se_mean), (True, prediction.se_obs)):
        reach = prediction.conf_int(obs)["y1", "upper"] - prediction.predicted_mean["y1"]
        assert_allclose(reach / errors["y1"], stats.t.ppf(0.975, df.min()))


def test_a_new_observation_never_has_more_degrees_of_freedom_than_its_mean(fit, study):
    results, rows = fit.get_robustcov_results("robust"), study[0].head(20)
    prediction, fewest = results.get_prediction(rows, level="population"), results.summary_frame()["df"]["y1"].min()
    mean, obs = (
        (prediction.conf_int(is_obs)["y1", "upper"] - prediction.predicted_mean["y1"]) / errors["y1"]
        for is_obs, errors in ((False, prediction.se_mean), (True, prediction.se_obs))
    )
    assert_allclose(obs, np.maximum(mean, stats.t.ppf(0.975, fewest)))
