import pytest

import wwtp


def test_chemical_oxygen_demand_is_conserved_at_rest():
    X, S, DO = wwtp.equilibrium(wwtp.plants.reduced_asm1())[["X", "S", "DO"]]
    fed = 3.07 * (272 + 28.17)
    left = 3.07 * (S + 0.041 * X) + 0.08 * 0.3 * X
    oxygen_used = 120 * (8 - DO) - 3.07 * DO
    assert X > 2000
    assert fed - left == pytest.approx(oxygen_used, rel=1e-6)


def test_more_air_raises_the_oxygen():
    rests = [wwtp.equilibrium(wwtp.plants.reduced_asm1(kLa=kLa))["DO"] for kLa in (80, 160)]
    assert 0 < rests[0] < rests[1] < 8
