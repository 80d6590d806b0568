import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import wwtp
from wwtp.bsm1 import generated_influent, run_protocol
from wwtp.bsm1._influent import fortnight
from wwtp.plants import bsm1

INDICES = {
    "eqi": "EQI_updated",
    "iqi": "IQI_updated",
    "oci": "OCI_updated",
    "aeration_energy": "aeration_energy_updated",
    "pumping_energy": "pumping_energy_updated",
    **{name: name for name in ("mixing_energy", "sludge_disposal", "sludge_total")},
}


@pytest.mark.slow
@pytest.mark.parametrize("weather", ["dry", "rain"])
@pytest.mark.parametrize("mode", ["openloop", "closedloop"])
def test_the_published_results_within_one_percent(outside_data, mode, weather):
    folder = outside_data / "bsm1"
    table = pd.read_csv(folder / "dynamic_performance.csv")
    published = table[(table["mode"] == mode) & (table["weather"] == weather)].set_index("quantity")["value"]
    influent, dry = (pd.read_csv(folder / f"{name}.csv") for name in (weather, "dry"))
    result = run_protocol(bsm1(closed_loop=mode == "closedloop"), influent, warm_up=dry)

    ours = pd.concat(
        [
            pd.Series({theirs: getattr(result, name) for name, theirs in INDICES.items()}),
            result.effluent.add_prefix("eff_"),
            result.percentile_95[["SNH", "TN", "TSS"]].add_suffix("_p95"),
        ]
    )
    expected = published[ours.index]
    print(f"\n{mode}, {weather}\n", pd.DataFrame({"ours": ours, "%": 100 * (ours / expected - 1)}).round(3))
    print(result.violation_days)
    assert_allclose(ours, expected, rtol=0.01)
    if mode == "openloop":
        days = published[["SNH_violation_time", "TN_violation_time"]]
        assert_allclose(result.violation_days[["SNH", "TN"]], days, rtol=0.01)
    elif weather == "dry":  # The table has noisy sensors. These are the figures for ideal ones.
        found = [result.eqi, result.aeration_energy, result.effluent["SNH"]]
        assert_allclose(found, [6115.6, 3696.7, 2.534], rtol=0.01)


def test_the_default_warm_up_is_the_official_dry_fortnight(outside_data):
    dry, rain = (
        pd.read_csv(outside_data / "bsm1" / f"{name}.csv", index_col="t") for name in ("dry", "rain")
    )
    assert_allclose(np.tile(rain.iloc[: 7 * 96], (2, 1)), dry)


@pytest.mark.slow
def test_a_constant_influent_scores_as_the_published_steady_state_does_by_hand():
    plant = bsm1()
    constant = {name[:-3]: value for name, value in plant.inputs.items() if name.endswith("_in")}
    stamps = pd.date_range("2026-01-05", periods=14, freq="D")
    result = run_protocol(plant, pd.DataFrame(constant, index=stamps))
    biomass, inert = 9.7815 + 0.57251, 4.3918 + 1.7283
    cod = 30 + 0.88949 + 0.18844 + biomass + inert
    bod = 0.25 * (0.88949 + 0.18844 + 0.92 * biomass)
    kjeldahl = 1.7333 + 0.68828 + 0.01348 + 0.08 * biomass + 0.06 * inert
    pollution = 2 * 12.4969 + cod + 2 * bod + 30 * kjeldahl + 10 * 10.4152
    assert result.eqi == pytest.approx(18.061 * pollution, rel=1e-4)
    assert result.sludge_disposal == pytest.approx(0.385 * 6393.9844, rel=1e-4)
    assert result.oci == pytest.approx(3341.3867 + 388.17 + 240 + 5 * 0.385 * 6393.9844, rel=1e-4)
    assert (result.violation_days == 0).all()


def test_generated_weather_has_the_loads_of_the_constant_influent():
    constant = pd.Series(bsm1().inputs).filter(like="_in").drop("Q_intr")
    dry, rain = (generated_influent(weather).iloc[:-1].add_suffix("_in") for weather in ("dry", "rain"))
    assert dry["Q_in"].mean() == pytest.approx(constant["Q_in"])
    assert (rain["Q_in"] - dry["Q_in"]).sum() / 96 == pytest.approx(2 * 20000)
    diluted = constant.index.drop(["Q_in", "SALK_in"])
    for table in (dry, rain):
        assert_allclose(
            table[diluted].mul(table["Q_in"], axis=0).mean(), constant[diluted] * constant["Q_in"]
        )
    assert (dry.loc[0:1, "Q_in"].idxmax(), dry.loc[0:1, "SNH_in"].idxmax()) == pytest.approx(
        (0.5, 0.5), abs=0.06
    )


def changed(row, name, value):
    table = generated_influent()
    table.loc[table.index[row], name] = value
    return table


@pytest.mark.parametrize(
    ("influent", "message"),
    [
        (generated_influent(days=7), "covers 7.01 days"),
        (generated_influent().drop(columns="SNH"), "no column 'SNH'"),
        (generated_influent().reset_index(drop=True), "row number"),
        (generated_influent().iloc[::-1], "backwards"),
        (changed(96, "Q", 21.477), "Q = 21.477 at day 1, which leaves no effluent"),
        (changed(48, "SS", -1), "SS = -1 at day 0.5"),
        (changed(0, "SS", np.nan), "first row"),
        ("dry.csv", "DataFrame"),
    ],
)
def test_an_unusable_influent_is_refused(influent, message):
    with pytest.raises(wwtp.WwtpError, match=message):
        run_protocol(bsm1(), influent)


@pytest.mark.parametrize(
    ("influent", "message"),
    [
        (generated_influent(days=21), "only the first 14"),
        (generated_influent().query("not 3 < t < 4"), "gap of 24 h"),
        (changed(5, "SS", np.nan), r"empty cells \(1\)"),
        (generated_influent().assign(TSS=500), "TSS is ignored"),
    ],
)
def test_what_is_left_out_or_filled_in_is_told(influent, message):
    with pytest.warns(wwtp.WwtpWarning, match=message):
        inputs = fortnight(bsm1(), influent, "influent")
    assert inputs.index[-1] == 14
    assert inputs.notna().all(axis=None)


def test_rounded_times_land_on_the_quarter_hours():
    influent = generated_influent()
    rounded = influent.set_axis(np.round(influent.index + 245, 4))
    assert fortnight(bsm1(), rounded, "influent").index.equals(influent.index)


@pytest.mark.slow
def test_a_plant_that_runs_out_of_nitrogen_or_alkalinity_says_so():
    with pytest.raises(wwtp.DivergenceError, match=r"warm-up.*SNH_1 went negative.*more nitrogen"):
        run_protocol(bsm1(), generated_influent().assign(SNH=0, SND=0, XND=0))
    with pytest.warns(wwtp.WwtpWarning, match="Alkalinity fell below zero"):
        run_protocol(bsm1(), generated_influent().assign(SALK=1))


def test_another_plant_is_refused():
    with pytest.raises(wwtp.WwtpError, match="for BSM1"):
        run_protocol(wwtp.plants.activated_sludge(), generated_influent())
