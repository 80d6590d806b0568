import json
from pathlib import Path

import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from wwtp.cli import main

DATA = Path(__file__).parents[2] / "data" / "identification"
STACK = sm.datasets.stackloss.load_pandas().data


@pytest.fixture
def fit(capsys):
    def run(*words):
        return main(["fit", *map(str, words)]), *capsys.readouterr()

    return run


@pytest.fixture
def stack(tmp_path):
    table = STACK.assign(KELVIN=STACK.WATERTEMP + 273.15, LAB=STACK.ACIDCONC.mask(STACK.index < 2))
    table.to_csv(tmp_path / "stack.csv", index=False)
    return tmp_path / "stack.csv"


@pytest.mark.parametrize(
    ("name", "printed"), [("line", [5.0149, 4.9855]), ("parabola", [5.0007, -2.9596, 4.9686])]
)
def test_the_course_texts_examples(fit, name, printed):
    code, out, err = fit(DATA / f"{name}.csv", "--y", "y", "--x", "u", "--degree", len(printed) - 1, "--json")
    assert (code, err) == (0, "")
    assert_allclose(json.loads(out)["coefficients"], printed, atol=5e-5)


def test_missing_rows_are_counted_in_the_table_and_in_json(fit, stack):
    words = stack, "--y", "stackloss", "--x", "AIRFLOW", "LAB"
    assert "19 used, 2 left out" in fit(*words)[1]
    result = json.loads(fit(*words, "--json")[1])
    oracle = sm.OLS(STACK.STACKLOSS[2:], sm.add_constant(STACK[["AIRFLOW", "ACIDCONC"]][2:])).fit()
    assert (result["names"], result["rows_left_out"]) == (["intercept", "AIRFLOW", "LAB"], 2)
    assert_allclose(result["standard_errors"], oracle.bse)
    assert_allclose(result["confidence_intervals"], oracle.conf_int())


def test_weights_without_an_intercept(fit, stack):
    out = fit(
        stack, "--y", "STACKLOSS", "--x", "AIRFLOW", "--weights", "ACIDCONC", "--no-intercept", "--json"
    )[1]
    assert_allclose(
        json.loads(out)["coefficients"], sm.WLS(STACK.STACKLOSS, STACK.AIRFLOW, STACK.ACIDCONC).fit().params
    )


def test_selection(fit, stack):
    out = fit(stack, "--y", "STACKLOSS", "--x", *STACK.columns[1:], "--select", "exchange", "--json")[1]
    assert json.loads(out)["selected"] == ["AIRFLOW", "WATERTEMP"]


def test_columns_by_position_and_an_exact_fit_in_strict_json(fit, tmp_path):
    (tmp_path / "bare.csv").write_text("1,2\n0,0\n0,0\n")
    out = fit(tmp_path / "bare.csv", "--y", 2, "--x", 1, "--no-intercept", "--json")[1]
    result = json.loads(out, parse_constant=pytest.fail)
    assert (result["coefficients"], result["f_statistic"]) == ([2], None)
    assert result["names"] == ["column 1"]


@pytest.mark.parametrize("inputs", [[r"$\cost$"], [r"$\cost$", "WATERTEMP"]])
def test_plot_takes_column_names_as_text(fit, tmp_path, inputs):
    STACK.rename(columns={"AIRFLOW": r"$\cost$", "STACKLOSS": r"$\loss$"}).to_csv(tmp_path / "a.csv")
    assert fit(tmp_path / "a.csv", "--y", r"$\loss$", "--x", *inputs, "--plot", tmp_path / "a.png")[0] == 0
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["WATERTEMP", "AIRFLOW", "KELVIN"], "'WATERTEMP' and 'KELVIN' are collinear"),
        (["AIRFLOW", "--degree", 30], "Too few points"),
        (["AIRFLOW", "--degree", 0], "whole number"),
        (["AIRFLW"], "AIRFLOW"),
        (["AIRFLOW", "AIRFLOW"], "AIRFLOW"),
        (["STACKLOSS"], "STACKLOSS"),
        (["AIRFLOW", "--level", 95], "between 0 and 1"),
        (["AIRFLOW", "--select", "forward", "--degree", 2], "Leave out --degree"),
        (["AIRFLOW", "--plot", "figure.doc"], ".png"),
    ],
)
def test_bad_requests_print_only_a_message(fit, stack, words, message):
    code, out, err = fit(stack, "--y", "STACKLOSS", "--x", *words)
    assert (code, out) == (2, "")
    assert message in err
