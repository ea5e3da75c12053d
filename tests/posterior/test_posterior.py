import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fkjax
from fkjax import FkjaxWarning, InputError
from fkjax.analyses.posterior import fit_of
from tests.examples import ROLES, Z, fit

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import arviz as az

AT = {"x": [0.2, 0.9], "z": ["F", "M"]}


def test_the_effect_is_the_difference_of_fitted_outcomes(posterior):
    treated, control = (posterior.draws("fitted", AT | {"arm": [arm] * 2}) for arm in (1, 0))
    np.testing.assert_allclose(treated - control, posterior.draws("effect", AT), atol=1e-12)
    table = posterior.effect(AT, level=0.5, margin=1)
    np.testing.assert_allclose(table["upper"], np.quantile(treated - control, 0.75, axis=(0, 1)))
    np.testing.assert_allclose(table["prob_benefit"], np.mean(treated - control > 1, axis=(0, 1)))
    assert posterior.average_effect()["mean"] == pytest.approx(posterior.effect()["mean"].mean())


def test_predictions_add_the_noise(posterior):
    noise = (posterior.draws("predictive") - posterior.draws("fitted")) / fit_of(
        posterior
    ).draws.parameters["sigma"][..., None]
    assert abs(noise.std() - 1) < Z / np.sqrt(2 * noise.size)


def test_coefficients_are_the_curve_at_the_knots(data, posterior):
    table = posterior.coefficients()
    curve = table[table["term"] == "x:arm"]
    np.testing.assert_allclose(curve["at"], np.quantile(data["x"], [0.25, 0.5, 0.75, 1]))
    effects = posterior.effect({"x": curve["at"], "z": ["M"] * 4})["mean"]
    np.testing.assert_allclose(effects, curve["mean"] + table["mean"][["arm", "z:arm"]].sum())
    knots = posterior.knots().groupby("term")["probability"].sum()
    assert knots["x:arm"] == pytest.approx(posterior.to_dict(AT)["mean_knots"]["x:arm"])
    assert posterior.acceptance()["rate"].dropna().between(0, 1).sum() >= 5


def test_new_patients_come_in_bounded_blocks(posterior):
    many = {"x": np.linspace(0, 1, 40_000), "z": ["F"] * 40_000}
    assert next(posterior.draw_blocks(at=many)).nbytes <= 16e6
    with pytest.raises(InputError, match="draw_blocks"):
        posterior.draws(at=many)
    with pytest.warns(FkjaxWarning, match="1 of the rows"):
        table = posterior.effect({"x": [np.nan, 5, 1], "z": ["F"] * 3})
    assert table.iloc[0].isna().all()
    assert table.iloc[1].equals(table.iloc[2])  # constant beyond the data
    with pytest.raises(InputError, match="neither 'F' nor 'M'"):
        posterior.effect({"x": [0.5], "z": ["X"]})


def test_the_band_holds_for_all_patients_at_once(posterior):
    band, draws = posterior.credible_band(level=0.9), posterior.draws()
    inside = (draws >= band["lower"].to_numpy() - 1e-9) & (draws <= band["upper"].to_numpy() + 1e-9)
    assert inside.all(axis=-1).mean() == pytest.approx(0.9, abs=1e-3)
    assert band["surely_benefit"].equals(band["lower"] > 0)
    assert 0 < band["surely_benefit"].sum() < posterior.subspace().contains().sum()


def test_pruning_keeps_a_prognostic_variable_for_adjustment(posterior):
    assert posterior.inclusion()["z:arm"] < 0.5 < posterior.inclusion()["z"]
    pruned = posterior.refit_pruned(0.5)
    assert list(pruned.inclusion().index) == ["x", "z", "x:arm"]
    assert pruned.subspace().contains({"x": [0.1, 0.9]}).tolist() == [False, True]


def test_diagnostics_are_arvizs(posterior):
    tree = posterior.to_arviz(AT, pointwise=False)
    ours = posterior.diagnostics(AT)
    np.testing.assert_allclose(
        ours["r_hat"], az.rhat(tree, var_names=["effect"])["effect"], atol=1e-6
    )
    np.testing.assert_allclose(ours["ess"], az.ess(tree, var_names=["effect"])["effect"], rtol=0.02)


@pytest.mark.filterwarnings("ignore")
def test_arviz_summarises_plots_and_compares(data, posterior):
    others = {"fk": fit(data, method="fk"), "cutoff": fkjax.fit(data, cutoffs={"x": 0.5}, **ROLES)}
    trees = {name: each.to_arviz() for name, each in (others | {"fk-bma": posterior}).items()}
    tree = trees["fk-bma"]
    assert tree.posterior["coef"].dims == ("chain", "draw", "coefficient")
    assert tree.posterior_predictive["outcome"].dims == ("chain", "draw", "patient")
    np.testing.assert_array_equal(tree.observed_data["outcome"], data["y"])
    density = stats.norm.logpdf(
        data["y"],
        posterior.draws("fitted")[0, 0],
        fit_of(posterior).draws.parameters["sigma"][0, 0],
    )
    np.testing.assert_allclose(tree.log_likelihood["outcome"][0, 0], density)
    assert "coef[x:arm[2]]" in az.summary(tree).index
    assert az.plot_trace(tree, var_names=["average_effect", "sigma"]) is not None
    assert set(az.compare(trees).index) == set(trees)
    loo = az.loo(tree)
    parameters = loo.p_loo if az.__version__.startswith("0.") else loo.p
    assert 4 < parameters < 13  # of the 12 coefficients and the noise


def test_displays_keep_labels_as_text(data):
    posterior = fit(data.assign(arm=np.where(data["arm"], "<b>drug", "none")), treated="<b>drug")
    assert "Treated is arm = <b>drug" in repr(posterior)
    assert "&lt;b&gt;drug" in posterior._repr_html_()
    assert "<b>" not in posterior._repr_html_()


def test_saving_loses_nothing(tmp_path, posterior):
    posterior.save(tmp_path / "fit.nc")
    again = fkjax.load(tmp_path / "fit.nc")
    assert (again.summary(), again.model) == (posterior.summary(), posterior.model)
    for method in ("effect", "coefficients", "knots", "acceptance"):
        pd.testing.assert_frame_equal(getattr(again, method)(), getattr(posterior, method)())
    np.testing.assert_array_equal(again.draws("predictive"), posterior.draws("predictive"))
    assert az.summary(az.from_netcdf(tmp_path / "fit.nc"), var_names=["sigma"]).shape[0] == 1

    with pytest.raises(InputError, match="exists already"):
        posterior.save(tmp_path / "fit.nc")
    (tmp_path / "cut.nc").write_bytes((tmp_path / "fit.nc").read_bytes()[:-5000])
    with pytest.raises(InputError, match="damaged"):
        fkjax.load(tmp_path / "cut.nc")


def test_a_model_without_variables_saves_too(tmp_path, data):
    posterior = fkjax.fit(data, method="all-comers", **ROLES)
    posterior.save(tmp_path)
    assert fkjax.load(tmp_path).summary() == posterior.summary()
