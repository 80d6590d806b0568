import json
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import wwtp
from wwtp.cli import main
from wwtp.cli._output import Progress

EXPORT = Path(__file__).parents[2] / "data" / "plant-export"
PROBES = "--plant activated-sludge --map 'DO=DO probe' --map 'W=Air flow' --map D=Dilution"
ALL = f"historian.csv laboratory.csv {PROBES} --map X=Biomass --map S=Substrate"
QUICK = f"first.csv {PROBES} --no-tune"
OWN_MODEL = """
import pathlib, sympy as sp, wwtp
pathlib.Path("ran").touch()
x, u, k = sp.symbols("=x$_{ u k", seq=True)
plant = wwtp.Model({x: -k * x + u}, {u: 1.0}, {k: 0.5}, time_unit="h", units={x: "$\\\\bad$"})
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    shutil.copytree(EXPORT, tmp_path, dirs_exist_ok=True)
    header, *rows = (EXPORT / "historian.csv").read_text().splitlines(keepends=True)
    (tmp_path / "first.csv").write_text("".join([header, *rows[:300]]))
    (tmp_path / "rest.csv").write_text("".join([header, *rows[300:]]))
    monkeypatch.chdir(tmp_path)
    return tmp_path


def estimated(words):
    assert main(["estimate", *shlex.split(words), "--out", "out.csv"]) == 0
    return pd.read_csv("out.csv", index_col="time", parse_dates=True, date_format="ISO8601")


@pytest.mark.slow
def test_columns_alone_give_useful_estimates_with_honest_bands(capsys, folder):
    table = estimated(f"{ALL} --time Timestamp --plot out.svg")
    assert list(table)[:8] == ["X", "X_sd", "S", "S_sd", "DO", "DO_sd", "Xr", "Xr_sd"]
    assert np.isfinite(table).all(axis=None)
    truth = pd.read_csv("truth.csv", index_col="time", parse_dates=True).iloc[24:]
    for name in ("X", "Xr"):
        errors = table[name][truth.index] - truth[name]
        assert (errors**2).mean() ** 0.5 < 0.5 * truth[name].std()
        assert (errors.abs() < 1.96 * table[f"{name}_sd"][truth.index]).mean() > 0.85
    printed = capsys.readouterr()
    words = " ".join(printed.out.split())
    assert "stuck at one value, from 2025-03-12 10:30:00 to 2025-03-13 03:00:00" in words
    assert words.startswith(
        "Verdict at 2025-03-30 23:45:00 (95 % bands): rely on these estimates if the model"
    )
    assert "left out 12 cells" in printed.err
    assert "<svg" in (folder / "out.svg").read_text()


def test_the_time_and_each_conversion_are_reported(capsys, folder):
    (folder / "lab.csv").write_text("Sampled,MLSS\n,g/L\n2025-03-04 08:30,0.2\n2025-03-05 08:30,0.21\n")
    estimated(f"{QUICK.replace('.csv', '.csv lab.csv')} --map X=MLSS")
    assert (
        "read lab.csv: the time is 'Sampled', from 2025-03-04 08:30:00 to 2025-03-05 08:30:00, usually in "
        "steps of 1 d.\nwwtp: converted 'MLSS' from g/L to mg/L; the unit came from the row of units."
    ) in capsys.readouterr().err
    estimated(f"{QUICK} --unit DO=g/L --json")
    (facts,) = json.loads(capsys.readouterr().out)["provenance"]
    assert (facts["step"], facts["conversions"][0]["unit_source"]) == (900, "the option")


def test_settings_may_start_with_a_tilde_and_a_mistyped_column_gets_a_suggestion(capsys, folder):
    estimated(f"{QUICK} --save-settings ~s.toml")
    settings = folder / "~s.toml"
    settings.write_text(settings.read_text().replace("DO probe", "DO prob"))
    assert main(["estimate", "first.csv", "--settings", "~s.toml", "--out", "out.csv"]) == 2
    assert "Did you mean 'DO probe (mg/L)'" in capsys.readouterr().err


def test_saved_settings_repeat_the_run_and_flags_overrule_them():
    first = estimated(f"first.csv {PROBES} --save-settings s.toml --details")
    assert {"DO_reading", "DO_forecast", "DO_forecast_sd", "DO_flag"} < set(first)
    pd.testing.assert_frame_equal(estimated("first.csv --settings s.toml --details"), first, check_exact=True)
    saved = wwtp.softsensor.Settings.from_toml(Path("s.toml").read_text())
    assert "alpha" in saved.parameters and "W" not in saved.parameters
    looser = estimated("first.csv --settings s.toml --measurement-sd DO=1 --adaptation 0")
    assert looser["DO_sd"].median() > first["DO_sd"].median()


def test_a_scheduled_run_equals_one_long_run(folder):
    header, *rows = (folder / "laboratory.csv").read_text().splitlines(keepends=True)
    (folder / "lab.csv").write_text("".join([header, *rows[:2]]))
    start = ALL.replace("historian", "first").replace("laboratory", "lab")
    first = estimated(f"{start} --date-order dmy --save-settings s.toml --save-state s.json")
    rest = estimated("rest.csv laboratory.csv --resume s.json --save-state s.json")
    long = estimated("historian.csv laboratory.csv --settings s.toml")
    assert rest.index[0] == pd.Timestamp("2025-03-05 08:30")
    pd.testing.assert_frame_equal(rest.combine_first(first), long, check_exact=True, check_freq=False)
    assert json.loads((folder / "s.json").read_text())["times"][-1] == "2025-03-30T23:45:00"


def test_a_resumed_run_needs_no_laboratory_file(folder, capsys):
    (folder / "lab.csv").write_text("time,X\n2025-03-04 08:30,205\n")
    estimated(f"lab.csv {QUICK} --map X=X --save-state s.json")
    assert len(estimated("rest.csv --resume s.json")) == 2688 - 300
    assert "no new value of X" in capsys.readouterr().out


def test_columns_named_like_the_model_need_no_map_but_a_map_chooses_the_sensors(capsys):
    main(
        shlex.split(
            "simulate activated-sludge --duration 20 --step 0.5 --measurement-sd DO=0.1 --out run.csv"
        )
    )
    for words, sensors in (("", ["X", "S", "DO", "Xr"]), ("--map DO=DO", ["DO"])):
        estimated(f"run.csv --plant activated-sludge --no-tune --json {words}")
        verdict = json.loads(capsys.readouterr().out)
        assert list(verdict["sensors"]) == sensors
        assert "These inputs are held between their logged values: D, W." in verdict["notes"]


def test_a_logged_parameter_is_an_input_in_both_commands(folder):
    (folder / "feed.csv").write_text("time,strength\n0,200\n20,300\n60,300\n")
    words = "activated-sludge --inputs feed.csv --map S_in=strength --step 0.5 --out run.csv"
    assert main(["simulate", *words.split()]) == 0
    table = estimated("run.csv --plant activated-sludge --map DO=DO --map S_in=S_in --no-tune")
    truth = pd.read_csv("run.csv")
    assert truth["S_in"].tolist() == [200] * 40 + [300] * 81
    np.testing.assert_allclose(table["X"], truth["X"], rtol=1e-3)


@pytest.mark.slow
def test_an_unknown_parameter_is_followed_and_smoothed():
    table = estimated(f"{ALL} --unknown alpha --smooth")
    assert table["alpha"].to_numpy() == pytest.approx(0.0153, rel=0.07)


@pytest.mark.parametrize("observer", ["hinf", "luenberger --option poles=-0.1,-0.2+0.05j,-0.2-0.05j,-1.5"])
def test_other_observers_give_what_their_functions_give(folder, observer):
    table = estimated(f"{QUICK} --set alpha=0.0153 --observer {observer} --save-settings s.toml")
    plant = wwtp.plants.activated_sludge(alpha=0.0153)
    data = wwtp.tables.read_record("first.csv", {"DO": "DO probe", "W": "Air flow", "D": "Dilution"})
    if observer == "hinf":
        saved = wwtp.softsensor.Settings.from_toml((folder / "s.toml").read_text())
        noise = {"process_sd": saved.process_sd, "measurement_sd": saved.measurement_sd}
        direct = wwtp.observers.hinf(plant, data, gamma=saved.options["gamma"], **noise)
    else:
        poles = [-0.1, -0.2 + 0.05j, -0.2 - 0.05j, -1.5]
        direct = wwtp.observers.luenberger(plant, data, measured=["DO"], poles=poles)
    np.testing.assert_allclose(table[list(plant.states)], direct.states)
    assert ("X_sd" in table) == (observer == "hinf")
    pd.testing.assert_frame_equal(estimated("first.csv --settings s.toml"), table)


def test_a_users_names_stay_text_and_settings_never_run_code(folder, capsys):
    import openpyxl

    (folder / "own.py").write_text(OWN_MODEL)
    (folder / "s.toml").write_text(
        'format = "wwtp-settings"\nversion = 1\n[source]\nplant = "own.py"\nmap = {"=x$_{" = "Dilution"}\n'
    )
    words = ["estimate", "first.csv", "--settings", "s.toml", "--out", "o.xlsx", "--plot", "o.png"]
    assert main(words) == 2
    assert "never runs code" in capsys.readouterr().err
    assert not (folder / "ran").exists()
    assert main([*words, "--plant", "own.py"]) == 0
    cell = openpyxl.load_workbook("o.xlsx").active["B1"]
    assert (cell.value, cell.data_type) == ("=x$_{", "s")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("first.csv", "No plant is named"),
        ("first.csv --plant activated-sludge", "--map NAME=COLUMN"),
        ("first.csv --plant activated-sludge --map D=Dilution", "Nothing is measured"),
        (f"{QUICK} --map Xx=Dilution", "Did you mean 'X'"),
        (f"{QUICK} --map S=Substrate", "Substrate"),
        (f"{QUICK} --out first.csv", "is an input"),
        (f"{QUICK} --save-state first.csv", "is an input"),
        (f"{QUICK} --save-settings out.csv", "two outputs"),
        (f"{QUICK} --resume truth.csv --out truth.csv", "is an input"),
        (f"{QUICK} --plot out.txt", "Cannot draw"),
        (f"{QUICK} --set W=90", "both by --set and by a column"),
        (f"{QUICK} --tune alpha", "contradict"),
        (f"{QUICK} --observer frozen-ekf --save-state s.json", "use ekf, ukf, enkf, hinf or asymptotic"),
        (f"{QUICK} --settings absent.toml", "There is no file"),
        (f"{QUICK} --settings truth.csv", "not valid TOML"),
        ("first.csv --resume truth.csv", "not a saved state"),
        (f"first.csv {PROBES} --tune-until 4/3/2025", "Give a time like '2025-03-06"),
    ],
)
def test_mistakes_get_a_message_and_change_no_file(folder, capsys, words, message):
    before = {each: each.read_bytes() for each in folder.iterdir() if each.is_file()}
    assert main(["estimate", "--out", "out.csv", *shlex.split(words)]) == 2
    assert message in capsys.readouterr().err
    assert {each: each.read_bytes() for each in folder.iterdir() if each.is_file()} == before


def test_ctrl_c_while_writing_leaves_the_old_output_and_state(folder, monkeypatch):
    estimated(f"{QUICK} --save-state s.json")
    before = {each: each.read_bytes() for each in folder.iterdir() if each.is_file()}

    def interrupted(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("os.fsync", interrupted)
    assert main(shlex.split("estimate rest.csv --resume s.json --save-state s.json --out out.csv")) == 130
    assert {each: each.read_bytes() for each in folder.iterdir() if each.is_file()} == before


def test_progress_is_silent_on_short_work_and_sparse_on_long(capsys):
    progress = Progress(clock=iter([0, 1, 4, 4, 5]).__next__)
    for share in (0.1, 0.4, 0.5):
        progress("filtering", share)
    assert capsys.readouterr().err == "wwtp: filtering 40% ...\n"


@pytest.mark.slow
def test_bsm1_is_estimated_with_the_defaults(capsys):
    plant, probes = wwtp.plants.bsm1(), {"SO_3": 0.1, "SO_4": 0.1, "SO_5": 0.1, "SNO_2": 0.1, "SNH_5": 0.2}
    influent = wwtp.bsm1.generated_influent("dry", days=1).add_suffix("_in")
    truth = wwtp.simulate(plant, influent.index, influent, initial={f"XBA_{k}": 110 for k in range(1, 6)})
    wwtp.measure(plant, truth, probes, seed=0).to_csv("bsm1.csv")
    assert main(["estimate", "bsm1.csv", "--plant", "bsm1", "--out", "out.csv"]) == 0
    found, alone = pd.read_csv("out.csv"), wwtp.simulate(plant, influent.index, influent)
    for name in ("XBA_5", "SNH_4"):
        ours, models = (
            np.abs(each[name].to_numpy() - truth[name]).iloc[48:].mean() for each in (found, alone)
        )
        assert ours < models / 3
    verdict = capsys.readouterr().out
    assert "EnKF over 97 rows" in verdict and "In an ensemble" in verdict
    assert len(verdict.partition("\n\n")[0].splitlines()) < 15


def test_a_reference_in_its_own_file_tunes_and_scores_but_adds_no_row(capsys, folder):
    truth = pd.read_csv("truth.csv", index_col="time", parse_dates=True)
    (truth[["X"]] / 1000).iloc[::3].shift(freq="7min").to_csv("rented.csv")
    words = f"historian.csv rented.csv {PROBES} --reference X=X --unit X=g/L --tune-until 2025-03-10"
    table = estimated(f"{words} --json --save-settings s.toml")
    printed = capsys.readouterr()
    verdict = json.loads(printed.out)
    assert len(table) == 2688 and list(verdict["sensors"]) == ["DO"] and "all of it" not in printed.err
    errors = (table["X"] - truth["X"]).dropna().loc["2025-03-10":]
    assert verdict["reference"]["X"]["error"] == pytest.approx((errors**2).mean() ** 0.5, rel=0.1)
    assert verdict["rivals"]["X"]["the mean"] > 2 * verdict["reference"]["X"]["error"]
    pd.testing.assert_frame_equal(estimated("historian.csv --settings s.toml"), table)
    assert "were calibrated on a reference of X" in " ".join(capsys.readouterr().out.split())


def test_a_reference_that_is_named_like_a_state_is_not_taken_for_a_sensor(capsys):
    record = pd.read_csv("truth.csv").iloc[:200]
    record[["time", "DO", "X"]].to_csv("both.csv", index=False)
    estimated("both.csv --plant activated-sludge --reference X=X --no-tune --json")
    assert list(json.loads(capsys.readouterr().out)["sensors"]) == ["DO"]
    words = "estimate both.csv --plant activated-sludge --map X=X --reference X=X --out no.csv"
    assert main(words.split()) == 2
    assert "in both --map and --reference" in capsys.readouterr().err
