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
