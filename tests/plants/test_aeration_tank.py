import numpy as np
import pandas as pd
import pytest

import wwtp


@pytest.mark.parametrize("zone", [6, 7, 8])
def test_the_whole_boulder_record_gives_plausible_uptake_rates(zone, outside_data):
    record = pd.read_csv(outside_data / "boulder" / "basin3.csv", index_col=0, parse_dates=True)
    data = pd.DataFrame(
        {"DO": record[f"AB3.Z{zone}.DO.mg.L"], "air": record[f"AB3.Z{zone}.Header.Flow.SCFM"]}
    )
    estimate = wwtp.observers.ekf(wwtp.plants.aeration_tank(), data, measurement_sd={"DO": 0.05})
    uptake = estimate.states["OUR"]
    assert len(uptake) > 12_000 and np.isfinite(estimate.states).all(axis=None)
    # In mg/(L h): from little more than resting sludge up to a heavily loaded zone.
    assert 2 < uptake.median() < 100 and uptake.between(0, 200).all()
    assert uptake.corr(data["air"]) > 0.5


def test_with_its_two_terms_off_it_follows_the_plain_balance_in_closed_form():
    values, times = {"alpha": 0.004, "air": 1200.0, "OUR": 24.0}, np.linspace(0, 1, 11)
    rest = 9 - 24 / 4.8
    for plant in (
        wwtp.plants.aeration_tank(plain=True, **values),
        wwtp.plants.aeration_tank(exponent=1, K_DO=0, **values),
    ):
        run = wwtp.simulate(plant, times)
        np.testing.assert_allclose(run["DO"], rest + (2 - rest) * np.exp(-4.8 * times), rtol=1e-6)


def test_with_the_air_off_oxygen_falls_by_monods_law_and_stays_positive():
    times = np.linspace(0, 0.1, 11)
    oxygen = wwtp.simulate(wwtp.plants.aeration_tank(air=0, OUR=20), times)["DO"]
    # The integral of (K + DO) / DO, against the uptake that plenty of oxygen would allow.
    np.testing.assert_allclose(2 - oxygen + 0.25 * np.log(2 / oxygen), 20 * 2.25 / 2 * times, atol=1e-6)
