import pytest

import wwtp


@pytest.mark.slow
@pytest.mark.parametrize("zone", [6, 7, 8])
def test_the_defaults_meet_their_targets_on_the_last_15_days(outside_data, zone):
    columns = {"DO": f"AB3.Z{zone}.DO.mg.L", "air": f"AB3.Z{zone}.Header.Flow.SCFM"}
    data = wwtp.tables.read_record(outside_data / "boulder" / "basin3.csv", columns)
    result = wwtp.estimate(wwtp.plants.aeration_tank(), data)
    assert "Tuned on the first 8,639 rows, up to 2019-01-30 23:55:00." in result.verdict.notes
    errors, sd = (each["DO"].loc["2019-01-31":] for each in (result.innovations, result.innovation_sd))
    assert (errors**2).mean() <= 0.8**2 * (data["DO"].diff().loc["2019-01-31":] ** 2).mean()
    assert 0.90 <= (errors.abs() <= 1.96 * sd).mean() <= 0.98
    assert result.verdict.doubts == ()
