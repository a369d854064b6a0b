"""No label stops a plot from being drawn, and no count exhausts the memory."""

import numpy as np
import pytest

import arviz_mcis as mcis

NOT_MATH = "$5_$10"


@pytest.fixture(scope="module")
def table(recorded):
    ratios = {NOT_MATH: lambda draws: -0.1 * draws["a"], "_b": lambda draws: 0.1 * draws["a"]}
    return mcis.sensitivity(recorded, ratios)


def test_the_keys_of_a_sensitivity_show_as_typed(table):
    bottom = mcis.plot_sensitivity(table.rename_axis(NOT_MATH), reference=NOT_MATH)[-1]
    bottom.figure.canvas.draw()
    assert [text.get_text() for text in bottom.get_xticklabels()] == [NOT_MATH, "_b"]
    assert bottom.get_xlabel() == NOT_MATH


@pytest.mark.parametrize(("label", "is_math"), [(r"$\sigma$", True), (r"$\sgima$", False)])
def test_only_valid_mathtext_is_typeset(table, label, is_math):
    bottom = mcis.plot_sensitivity(table, var_names="a", xlabel=label)[-1]
    assert bottom.xaxis.label.get_parse_math() == is_math


def test_a_table_without_evidences_gets_the_posterior_alone(table):
    axes = mcis.plot_sensitivity(
        table[["a_mean", "a_mcse", "a_lower", "a_upper", "reliable"]].assign(log_evidence=np.nan),
        reference="_b",
    )
    assert axes.get_ylabel() == "a"


def test_a_label_need_not_be_a_string(shifted):
    figure = mcis.plot_posterior(shifted, var_names="x", label=("run", 3)).figure
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["('run', 3)"]


@pytest.mark.parametrize(
    ("plot", "arguments"),
    [
        (mcis.plot_posterior, {"bins": 10**10}),
        (mcis.plot_posterior, {"grid": (1000, 1000)}),
        (mcis.plot_posterior, {"figsize": (1e6, 1e6)}),
        (mcis.plot_pair, {"gridsize": 10**6}),
        (mcis.plot_pair, {"levels": 10**10}),
        (mcis.plot_ess, {"n_points": 10**10}),
    ],
)
def test_a_huge_count_is_refused_by_name(shifted, plot, arguments):
    with pytest.raises(mcis.InputError, match=f"`{next(iter(arguments))}"):
        plot(shifted, **arguments)
