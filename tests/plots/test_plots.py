import numpy as np
import pytest

import fkjax
from fkjax import InputError, plots
from fkjax.validation.exact import CASES
from tests.examples import STUDY


def test_the_effect_plot_draws_the_posterior(posterior):
    figure = plots.effect(posterior, "x", by="z")
    assert [ax.get_title() for ax in figure.axes] == ["z = F", "z = M"]
    x, mean = figure.axes[1].lines[1].get_data()
    at = {"x": x, "z": ["M"] * len(x)}
    np.testing.assert_allclose(mean, posterior.effect(at)["mean"])
    shaded = figure.axes[1].collections[1].get_paths()[0].vertices[:, 0]
    assert shaded.min() == x[posterior.subspace().contains(at)].min()
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_the_other_plots_show_their_numbers(posterior):
    bars = plots.inclusion(posterior).axes[0].patches
    np.testing.assert_allclose([bar.get_width() for bar in bars], posterior.inclusion())
    bars = plots.knots(posterior).axes[0].patches
    np.testing.assert_allclose([bar.get_height() for bar in bars], posterior.knots()["probability"])
    at = {"x": [0.3], "z": ["F"]}
    line = plots.traces(posterior, at).axes[0].lines[2]
    np.testing.assert_allclose(line.get_ydata(), posterior.draws(at=at)[2, :, 0])
    assert plots.biomarkers(STUDY).axes[1].patches[1].get_height() == pytest.approx(40, abs=0.1)
    assert set(plots.scenarios(STUDY).axes[3].lines[1].get_ydata()) == {-6, 6}


def test_the_forest_draws_each_estimate_and_interval_beside_its_subgroup(posterior):
    table, ax = posterior.forest(), plots.forest(posterior).axes[0]
    labels = [f"{name} ({count})" for name, count in table["patients"].items()]
    assert [label.get_text() for label in ax.get_yticklabels()] == labels
    for name, points, bars in zip(("plain", "model"), ax.lines, ax.collections, strict=False):
        np.testing.assert_allclose(points.get_xdata(), table[name])
        assert points.get_ydata().round().tolist() == ax.get_yticks().tolist()
        ends = np.array(bars.get_segments())[..., 0]
        np.testing.assert_allclose(ends, table[[f"{name}_lower", f"{name}_upper"]])


def test_the_map_needs_two_continuous_biomarkers(posterior):
    with pytest.raises(InputError, match="two continuous"):
        plots.benefit_map(posterior)
    model = {"splines": ["hb", "dhr"], "candidate_knots": 3}
    two = fkjax.fit(CASES / "two-marker-bma.csv", outcome="y", treatment="trt", **model)
    ax = plots.benefit_map(two, y="hb").axes[0]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("dhr", "hb")
    edge = ax.collections[1].get_paths()[0].vertices
    probability = two.effect({"dhr": edge[:, 0], "hb": edge[:, 1]})["prob_benefit"]
    assert np.median(abs(probability - 0.95)) < 0.005
