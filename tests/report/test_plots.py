import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from meenvelope import MixedEnvelope, ResponseEnvelope


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_plots_draw_the_results_on_the_given_axes(castle_fit):
    fit = castle_fit
    figure, axes = plt.subplots(2, 4)
    axes = axes.ravel()
    drawn = [
        fit.plot_selection(ax=axes[0]),
        fit.plot_coefficients("post", ax=axes[1]),
        fit.plot_se_ratio(ax=axes[2]),
        fit.plot_loadings(ax=axes[3]),
        fit.plot_trajectories("np.log(motor)", [4], ax=axes[4]),
        fit.plot_diagnostics("np.log(motor)", ax=axes[5:]),
    ]
    assert all(one is figure for one in drawn)
    assert_allclose(axes[0].lines[0].get_ydata(), fit.selection["bic"])
    assert_allclose(axes[1].lines[1].get_xdata().astype(float), fit.standard.params.loc["post"])
    assert_allclose(axes[2].lines[0].get_xdata()[1:], np.sort(fit.se_ratio[1:].to_numpy().ravel()))
    assert_allclose(axes[3].images[0].get_array(), fit.gamma)
    assert_allclose(axes[4].lines[1].get_ydata(), fit.fittedvalues["np.log(motor)"][fit.model.groups == 4])
    assert_allclose(axes[5].lines[0].get_xdata(), fit.fittedvalues["np.log(motor)"])


@pytest.mark.parametrize("time", [None, "date", "stage"])
def test_every_plot_renders_awkward_names_as_text(holed_study, time):
    data = holed_study[0].rename(columns={"y1": "$y^$", "x1": "_a$b$"})
    data["date"] = pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(data["visit"] * 30, "D")
    data["stage"] = pd.Categorical(data["visit"].map("v{}".format), ordered=True)
    fit = MixedEnvelope.from_formula("Q('$y^$') + y2 ~ Q('_a$b$')", data, groups="id", time=time).fit(
        1, cov_type="asymptotic"
    )
    for name in ["trajectories"] if time else ["coefficients", "loadings", "geometry", "trajectories", "diagnostics"]:
        figure = getattr(fit, f"plot_{name}")()
        figure.canvas.draw()
        assert r"\$y^\$" in [text.get_text() for text in figure.findobj(plt.Text)]


def test_plots_that_do_not_apply_say_why(fit, study):
    with pytest.raises(ValueError, match="two responses"):
        fit.plot_geometry()
    with pytest.raises(ValueError, match="envelope is empty"):
        fit.at(0).plot_loadings()
    with pytest.raises(ValueError, match="Did you mean 'x1'"):
        fit.plot_coefficients("X1")
    with pytest.raises(ValueError, match="3 panels"):
        fit.plot_coefficients(ax=plt.subplots()[1])
    with pytest.raises(ValueError, match="no subject 99"):
        fit.plot_trajectories(subjects=[99])
    classic = ResponseEnvelope.from_formula(study[1].formula, study[0]).fit(1)
    assert len(classic.plot_diagnostics().axes) == 6
    with pytest.raises(ValueError, match="no trajectories"):
        classic.plot_trajectories()
