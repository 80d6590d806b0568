"""The files in version-2/ were written by the release 99cdd37. Never rewrite them: add a new folder.

They were made from the records beside the files of version 1, which tests/softsensor/stored checks.
"""

import json
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import wwtp
from wwtp.softsensor import Settings, State

SECOND = Path(__file__).with_name("version-2")
RECORDS = Path(__file__).parents[1] / "softsensor" / "stored" / "version-1"
CASES = {
    "tank": ("aeration_tank", "tank-record.csv"),
    "ensemble": ("activated_sludge", "record.csv"),
    "reference": ("activated_sludge", "record.csv"),
}


def table(path):
    return pd.read_csv(path, index_col="time", parse_dates=True)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("resumed", [False, True])
def test_stored_files_give_the_estimates_that_they_gave(case, resumed):
    plant, record = getattr(wwtp.plants, CASES[case][0])(), table(RECORDS / CASES[case][1])
    expected = table(SECOND / f"{case}-estimates.csv")
    if resumed:
        state = State.from_json((SECOND / f"{case}-state.json").read_text())
        result = wwtp.estimate(plant, record.loc[expected.index[0] :], resume=state)
    else:
        settings = Settings.from_toml((SECOND / f"{case}-settings.toml").read_text())
        result = wwtp.estimate(plant, record, settings)
    np.testing.assert_allclose(result.table().loc[expected.index, expected.columns], expected, rtol=1e-4)


@pytest.mark.parametrize("case", CASES)
def test_stored_files_open_whole(case):
    settings, state = ((SECOND / f"{case}-{name}").read_text() for name in ("settings.toml", "state.json"))
    for old, again in [
        (tomllib.loads(settings), tomllib.loads(Settings.from_toml(settings).to_toml())),
        (json.loads(state), json.loads(State.from_json(state).to_json())),
    ]:
        assert old.pop("version") == 2
        assert {key: again.get(key) for key in old} == old
