from types import SimpleNamespace

import numpy as np
import pytest
import sympy as sp
from scipy.special import gamma

import wwtp
from wwtp import controllers
from wwtp.plain import akar, biomass_observer, digester, fractional_pid, monitor, oustaloup

# AKAR and its observer are derived for one form of plant. So this digester differs in its constants alone.
OTHER = {
    "k2": 10,
    "k3": 5.0,
    "k4": 1.0,
    "k6": 8.5,
    "k9": 0.8,
    "k10": 0.9,
    "k11": 4,
    "k12": 9,
    "c": 0.05,
    "V": 80,
}
STATES = ["S", "B1", "P", "B2", "G"]


def other_digester(**options):
    plant = wwtp.plants.digester(**options, **OTHER, S_in=12, Q=18, theta=33)
    plant = plant.with_values(**controllers.digester_steady_states(plant, 33).iloc[0][STATES])
    return plant, SimpleNamespace(**plant.parameters, S_in=12)


def test_the_digester_rests_at_the_librarys_steady_state():
    plant, p = other_digester()
    S, _, P, B2, G = x = list(plant.initial.values())
    np.testing.assert_allclose(digester.digester_rates([*x, 33, 18], 12, p), 0, atol=1e-12)
    np.testing.assert_allclose(
        [*digester.kinetics(S, P, 33, p)[:2], digester.production(33, P, B2, p)], [0.225, 0.225, G]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "effluent"), [("printed", None), ("chain", None), ("full", None), ("full", 2.1)]
)
def test_akar_matches_the_library(law, effluent):
    plant, p = other_digester(actuated=True)
    gains, gas = {"T1": 0.15, "T2": 0.7, "eta": 0.5}, 0.98 * plant.initial["G"]
    design = SimpleNamespace(**gains, kappa=1, ell=5, theta=(25, 40, 5), Q=(5, 40, 20))
    zeta = {"u1": -0.5, "u2": 1} if effluent else {"u1": -0.5}
    path = akar.run_loop(
        list(plant.initial.values()), law, gas, effluent, [-0.5, zeta.get("u2", 0)], 3, p, design
    )
    controller = controllers.akar(plant, gas, effluent=effluent, law=law, gains=gains, check=False)
    expected = controllers.closed_loop(plant, controller, 3, disturbances=zeta)
    np.testing.assert_allclose(path, expected[list(plant.states)], rtol=1e-6)
    with pytest.raises(ValueError, match="'printed', 'chain' or 'full'"):
        akar.run_loop(path[0], law.title(), gas, effluent, [0, 0], 3, p, design)


def test_the_observer_and_the_monitor_match_the_library():
    (plant, p), days = other_digester(), np.arange(601) / 20
    record = wwtp.simulate(plant, days, {"Q": 18 + 2 * days}).drop(columns=["B1", "B2"])
    signals = record[["S", "P", "G", "theta", "Q", "S_in"]].to_numpy().T
    x = biomass_observer.observe(days, *signals, [plant.initial["B1"], plant.initial["B2"]], p)
    np.testing.assert_allclose(x.T, controllers.estimate_biomass(plant, record).states, rtol=1e-6, atol=1e-9)
    report, margin, warning = monitor.monitor(x[:, ::5], *signals[3:, ::5], p, (0.1, 2, 3))
    expected = controllers.monitor_digester(plant, record)
    assert len(set(report)) > 2 and warning.any() and not warning.all()
    np.testing.assert_array_equal(
        [report, warning], [expected["regime"].cat.codes, expected["forecast_warning"]]
    )
    np.testing.assert_allclose(margin, expected["margin"], atol=1e-12)


def test_smoothing_weighs_each_reading_by_its_age():
    means = biomass_observer.smooth([0, 1, 3], [8, 0, 1], tau=1 / np.log(2))
    np.testing.assert_allclose(means, [8, 4 / 1.5, 2 / 1.375])


@pytest.mark.parametrize("order", [-1.4, -0.3, 0.6, 1])
def test_the_differintegrals_of_a_parabola_match_the_library_and_the_closed_form(order):
    t = np.arange(1001) / 1000
    exact = fractional_pid.grunwald_letnikov(t**2, order, 0.001)
    np.testing.assert_allclose(exact, controllers.differintegral(t**2, order, 0.001), atol=1e-9)
    terms = oustaloup.oustaloup(order, 1e-4, 1e5, 20)
    approximate = oustaloup.oustaloup_filter(t**2, 0.001, *terms)
    np.testing.assert_allclose([exact[-1], approximate[-1]], 2 / gamma(3 - order), rtol=0.005)
    s = 1j * np.geomspace(0.1, 100, 7)
    np.testing.assert_allclose(oustaloup.oustaloup_response(s, *terms), s**order, rtol=0.005)


def test_the_fractional_loop_matches_the_library_with_a_curved_sensor_and_windup():
    x, u, flow = sp.symbols("x u flow")
    plant, settings = (
        wwtp.Model({x: u - x}, {u: 0}, initial={x: 0.1}, outputs={flow: x**2}),
        (1, 3, 0.1, 0.9, 0.4),
    )
    weights = fractional_pid.pid_weights(*settings, 0.1, 61)
    model = lambda x, u, k: u + (x - u) * np.exp(-0.1), lambda x: x[0] ** 2
    y, applied = fractional_pid.run_loop(*weights, *model, [0.1], setpoint=2, bias=0.5, limits=(0, 1.8))
    law = controllers.FractionalPID(*settings).controller("flow", "u", setpoint=2, step=0.1, bias=0.5)
    expected = controllers.closed_loop(plant, law, 6, limits={"u": (0, 1.8)})
    np.testing.assert_allclose([y, applied], [expected["x"] ** 2, expected["u"]], atol=1e-6)
    assert applied[5] == 1.8 > applied[-1]
