"""The files in version-1/ were written by the first release. Never rewrite them: add a new folder."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tomli_w

import wwtp
from wwtp.softsensor import Settings, State

FIRST = Path(__file__).with_name("version-1")


def table(name):
    return pd.read_csv(FIRST / name, index_col="time", parse_dates=True)


def test_version_1_settings_give_the_estimates_that_they_gave():
    settings = Settings.from_toml((FIRST / "settings.toml").read_text())
    result = wwtp.estimate(wwtp.plants.activated_sludge(), table("record.csv"), settings)
    expected = table("estimates.csv")
    np.testing.assert_allclose(result.table().loc[expected.index, expected.columns], expected, rtol=1e-3)
    assert result.settings == settings


@pytest.mark.filterwarnings("error")
def test_a_version_1_state_resumes():
    state = State.from_json((FIRST / "state.json").read_text())
    result = wwtp.estimate(wwtp.plants.activated_sludge(), table("record.csv").iloc[30:], resume=state)
    expected = table("estimates.csv")
    np.testing.assert_allclose(result.table().loc[expected.index, expected.columns], expected, rtol=1e-3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("resumed", [False, True])
def test_a_tank_stored_as_version_1_keeps_its_estimates_and_its_bands(resumed):
    """Today's tuning would give this tank a lag, a trend and wider bands."""
    settings = Settings.from_toml((FIRST / "tank-settings.toml").read_text())
    state = State.from_json((FIRST / "tank-state.json").read_text())
    record, expected = table("tank-record.csv"), table("tank-estimates.csv")
    data, stored = (record.iloc[90:], {"resume": state}) if resumed else (record, {"settings": settings})
    result = wwtp.estimate(wwtp.plants.aeration_tank(), data, **stored)
    assert list(result.table()) == list(expected)
    np.testing.assert_allclose(result.table().loc[expected.index], expected, rtol=1e-4)
    assert json.loads(result.end_state.to_json())["settings"]["version"] == 1


def test_version_1_migrates_to_version_3_by_retuning_and_then_survives_both_formats():
    tank, record = wwtp.plants.aeration_tank(), table("tank-record.csv")
    old = Settings.from_toml((FIRST / "tank-settings.toml").read_text())
    assert Settings.from_toml(old.to_toml().replace("version = 1", "version = 2")) == old
    new = wwtp.estimate(
        tank, record, old, retune=True, tune_until=record.index[-1], parameter_sd={"DO_sat": 0.8}
    )
    text = new.settings.to_toml()
    assert "version = 3" in text and new.settings.lag["DO"] and new.settings.correlation
    assert Settings.from_toml(text) == new.settings
    state = wwtp.estimate(tank, record.iloc[:90], Settings.from_toml(text)).end_state.to_json()
    resumed = wwtp.estimate(tank, record.iloc[90:], resume=State.from_json(state)).table()
    pd.testing.assert_frame_equal(resumed, new.table().iloc[90:], check_exact=True, check_index_type=False)
    for name in json.loads(state)["own"]:
        damaged = json.loads(state)
        del damaged["own"][name]
        with pytest.raises(wwtp.WwtpError, match="damaged"):
            wwtp.estimate(tank, record.iloc[90:], resume=State.from_json(json.dumps(damaged)))


def test_the_members_in_a_state_of_version_2_are_checked():
    plant, record = wwtp.plants.activated_sludge(), table("record.csv")
    plain, stored = (
        json.loads(
            wwtp.estimate(
                plant, record[:30], observer=name, tune=False, widening={"X": 0}
            ).end_state.to_json()
        )
        for name in ("ekf", "enkf")
    )
    assert stored.keys() - plain.keys() == {"own"}
    own = stored["own"]
    for message, damaged in [
        (r"ensemble of the shape \(4, 40\)", own | {"ensemble": [row[1:] for row in own["ensemble"]]}),
        ("generator of the shape", own | {"generator": [1, 2]}),
        ("generator is not", own | {"generator": [1, 2, 3, -0.5]}),
        ("need ensemble", {}),
        ("damaged", [1]),
    ]:
        with pytest.raises(wwtp.WwtpError, match=message):
            wwtp.estimate(
                plant,
                record[30:],
                resume=State.from_json(json.dumps(stored | {"own": damaged, "version": 2})),
            )


def test_settings_survive_toml():
    settings = Settings(
        observer="luenberger",
        options={"poles": np.array([-1 + 2j, -1 - 2j])},
        unknown="alpha",
        outlier_limit=np.inf,
        adaptation=0,
        process_sd={"μ x.y": 0.1 + 0.2},
        source={"map": {"DO": 'a "b" = c\n[d]'}},
    )
    assert Settings.from_toml(settings.to_toml()) == settings
    assert Settings.from_toml(Settings().to_toml()) == Settings()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('format = "wwtp-settings"\nversion = 4\nnovel = 1', "version 4 .* Upgrade wwtp"),
        ('format = "wwtp-settings"\nversion = true', "whole number"),
        ('format = "wwtp-state"\nversion = 1', "the format 'wwtp-state'"),
        ("between = 'hold'", "names no format"),
        ("format = ", "not valid TOML"),
        ('format = "wwtp-settings"\nversion = 1\nbetwen = "hold"', "Did you mean 'between'"),
        ('format = "wwtp-settings"\nversion = 1\nbetween = [1]', "choice for between"),
        ('format = "wwtp-settings"\nversion = 1\nprocess_sd = 3', "table of values"),
        ('format = "wwtp-settings"\nversion = 2\ncorrelation.a = 0.5', "table of its correlations"),
        ('format = "wwtp-settings"\nversion = 2\ncorrelation.a.b = 2', "from -1 to 1"),
        ('format = "wwtp-settings"\nversion = 2\nripple_time.DO = 0', "must be positive"),
        ('format = "wwtp-settings"\nversion = 1\nunknown = 3', "list of names"),
        ('format = "wwtp-settings"\nversion = 1\ninitial.X = nan', "finite number"),
    ],
)
def test_bad_settings_are_refused(text, message):
    with pytest.raises(wwtp.WwtpError, match=message):
        Settings.from_toml(text)


def test_a_newer_state_is_refused():
    with pytest.raises(wwtp.WwtpError, match=r"version 4 .* Upgrade wwtp"):
        State.from_json('{"format": "wwtp-state", "version": 4}')


@pytest.mark.parametrize("damage", [None, "x", [], {}, [[1]], -1.5])
def test_damage_to_any_part_of_a_state_is_refused(damage):
    document = json.loads((FIRST / "state.json").read_text())
    for key in document:
        with pytest.raises(wwtp.WwtpError):
            State.from_json(json.dumps(document | {key: damage}))


def damaged_copies(document, values):
    """The document with each entry, at any depth, deleted or replaced. Of a list, only the first."""
    for key in list(document) if isinstance(document, dict) else range(min(len(document), 1)):
        inner = damaged_copies(document[key], values) if isinstance(document[key], dict | list) else ()
        for value in (KeyError, *values, *inner):
            copy = document.copy()
            if value is KeyError:
                del copy[key]
            else:
                copy[key] = value
            yield copy


@pytest.fixture(scope="module")
def tank_run():
    record = table("tank-record.csv").tz_localize("Europe/Berlin")
    tank, known = wwtp.plants.aeration_tank(), {"parameter_sd": {"DO_sat": 0.8}, "lag": {"DO": 0.02}}
    return tank, record.iloc[20:26], wwtp.estimate(tank, record.iloc[:20], tune=False, **known)


def test_any_change_to_the_values_of_a_new_state_is_refused_but_its_layout_may_change(tank_run):
    text = tank_run[2].end_state.to_json()
    document = json.loads(text)
    assert State.from_json(json.dumps(document, indent=3)).to_json() == text
    for damaged in damaged_copies(document, [0.4321]):
        with pytest.raises(wwtp.WwtpError):
            State.from_json(json.dumps(damaged))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::wwtp.WwtpWarning")
@pytest.mark.parametrize("kind", ["state", "settings"])
def test_damage_to_a_file_with_no_checksum_gives_an_error_or_finite_estimates(tank_run, kind):
    tank, later, result = tank_run
    document = json.loads(result.end_state.to_json()) | {"version": 2}
    document = {key: value for key, value in document.items() if key not in ("used", "inferred")}
    refused = 0
    for damaged in damaged_copies(
        document["settings"] if kind == "settings" else document, ["x", -1, [], {"a": 1}]
    ):
        try:
            if kind == "state":
                found = wwtp.estimate(tank, later, resume=State.from_json(json.dumps(damaged)))
            else:
                found = wwtp.estimate(tank, later, Settings.from_toml(tomli_w.dumps(damaged)), tune=False)
        except wwtp.WwtpError:
            refused += 1
        else:
            assert np.isfinite(found.table()).all(axis=None), damaged
    assert refused > 100


def test_an_old_state_that_lacks_a_setting_or_has_an_impossible_covariance_is_refused():
    for spoil, cause in [
        (lambda state: state["settings"]["process_sd"].popitem(), "incomplete"),
        (lambda state: state["settings"].pop("outlier_limit"), "incomplete"),
        (lambda state: state["covariance"][0].__setitem__(1, 1e6), "covariance is impossible"),
        (lambda state: state["repeats"].update(DO=1e30), "count is impossible"),
    ]:
        document = json.loads((FIRST / "state.json").read_text())
        spoil(document)
        with pytest.raises(wwtp.WwtpError, match=cause):
            State.from_json(json.dumps(document))


def test_a_state_that_was_cut_short_is_refused():
    with pytest.raises(wwtp.WwtpError, match="damaged"):
        State.from_json((FIRST / "state.json").read_text()[:-40])


@pytest.mark.slow
def test_pickles_that_name_the_first_releases_modules_load_in_a_new_process():
    result = wwtp.estimate(wwtp.plants.activated_sludge(), table("record.csv"), tune=False)
    pickled = pickle.dumps(result, protocol=2)  # This protocol has each module's name on a line.
    for present, first in [
        (b"wwtp._core.model", b"wwtp._model"),
        (b"_stored.settings", b"_settings"),
        (b"_stored.state", b"_state"),
        (b"_verdict.verdict", b"_verdict"),
    ]:
        assert present in pickled
        pickled = pickled.replace(present, first)
    program = "import pickle, sys; print(pickle.load(sys.stdin.buffer).end_state.to_json(), end='')"
    loaded = subprocess.check_output([sys.executable, "-c", program], input=pickled)
    assert json.loads(loaded) == json.loads(result.end_state.to_json())
