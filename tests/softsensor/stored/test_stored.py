"""The files in version-1/ were written by the first release. Never rewrite them: add a new folder."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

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


def test_only_a_state_with_an_ensemble_needs_version_2_and_its_members_are_checked():
    plant, record = wwtp.plants.activated_sludge(), table("record.csv")
    plain, stored = (
        json.loads(wwtp.estimate(plant, record[:30], observer=name, tune=False).end_state.to_json())
        for name in ("ekf", "enkf")
    )
    assert (plain["version"], stored["version"]) == (1, 2)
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
            wwtp.estimate(plant, record[30:], resume=State.from_json(json.dumps(stored | {"own": damaged})))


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
        ('format = "wwtp-settings"\nversion = 2\nnovel = 1', "version 2 .* Upgrade wwtp"),
        ('format = "wwtp-settings"\nversion = true', "whole number"),
        ('format = "wwtp-state"\nversion = 1', "the format 'wwtp-state'"),
        ("between = 'hold'", "names no format"),
        ("format = ", "not valid TOML"),
        ('format = "wwtp-settings"\nversion = 1\nbetwen = "hold"', "Did you mean 'between'"),
        ('format = "wwtp-settings"\nversion = 1\nbetween = [1]', "choice for between"),
        ('format = "wwtp-settings"\nversion = 1\nprocess_sd = 3', "table of values"),
        ('format = "wwtp-settings"\nversion = 1\nunknown = 3', "list of names"),
        ('format = "wwtp-settings"\nversion = 1\ninitial.X = nan', "finite number"),
    ],
)
def test_bad_settings_are_refused(text, message):
    with pytest.raises(wwtp.WwtpError, match=message):
        Settings.from_toml(text)


def test_a_newer_state_is_refused():
    with pytest.raises(wwtp.WwtpError, match=r"version 3 .* Upgrade wwtp"):
        State.from_json('{"format": "wwtp-state", "version": 3}')


@pytest.mark.parametrize("damage", [None, "x", [], {}, [[1]], -1.5])
def test_damage_to_any_part_of_a_state_is_refused(damage):
    document = json.loads((FIRST / "state.json").read_text())
    for key in document:
        with pytest.raises(wwtp.WwtpError):
            State.from_json(json.dumps(document | {key: damage}))


def test_a_state_that_was_cut_short_is_refused():
    with pytest.raises(wwtp.WwtpError, match="damaged"):
        State.from_json((FIRST / "state.json").read_text()[:-40])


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
