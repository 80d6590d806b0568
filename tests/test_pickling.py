"""Every public object can be copied, and sent to another process, and still works."""

import copy
import functools
import inspect
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sympy as sp

import wwtp
from wwtp import bsm1, controllers, identify, observers, plants, softsensor
from wwtp.controllers import FractionalPID, closed_loop

x, v, u, k, y = sp.symbols("x v u k y")
TANKS = wwtp.Model({x: v - k * x**2, v: u - v}, {u: 1}, {k: 1}, {x: 1, v: 1}, outputs={y: 2 * x})
PID = FractionalPID(0.5, 0.2, 0.1, 0.9, 0.8)
TIME = np.arange(60) / 4
STEP = 1.0 + (TIME > 2)
RISE = 3 - 2 * np.exp(-np.maximum(TIME - 3, 0) / 2) + np.random.default_rng(0).normal(0, 0.01, 60)
INPUTS = pd.DataFrame({"t": TIME, "u": STEP})
DATA = pd.DataFrame({"u": STEP, "x": RISE**0.3}, TIME)
BOX, SD = {"x": (0.5, 2), "v": (0, 3), "u": (0, 3)}, {"x": 0.05}


def saturating(t, top, rate):
    return top * (1 - np.exp(-rate * t))


def proportional(t, readings):
    return {"u": 2 - readings["x"]}


def function_controller():
    return controllers.FunctionController(proportional, reads=["x"], drives=["u"], step=0.5)


def looped(controller, observer=None, **options):
    return closed_loop(TANKS, controller, 3, observer=observer, initial={"x": 0.5}, **options)


def digesting(controller, observer=None):
    return closed_loop(plants.digester(actuated=True), controller, 0.1, observer=observer)


def akar():
    return controllers.akar(plants.digester(actuated=True), 0.55)


def refusal(attempt):
    with pytest.raises(wwtp.WwtpError) as caught:
        attempt()
    return caught.value


def problem():
    # With no seed the noise is drawn once, and a copy must meet the same.
    scenarios = [{"initial": {"x": 0.5}, "measurement_sd": {"y": 0.1}, "seed": None}]
    return controllers.TuningProblem(
        TANKS, "y", "u", setpoint=2, step=0.5, duration=5, scenarios=scenarios, power=2, effort_price=3
    )


def examined():
    form = observers.normal_form(TANKS, "x")
    assert form.rates  # Fills its caches.
    return form


def estimated():
    return wwtp.estimate(TANKS, DATA, measurement_sd=SD, tune=False)


def protocol():
    plant = plants.bsm1()
    return bsm1.run_protocol(plant, bsm1.generated_influent())


def predicted(fit):
    return fit.predict().join(fit.table().reset_index(drop=True))


# How to make each, and how to put it to work.
CASES = {
    "Model": (lambda: TANKS.with_unknown("k"), lambda plant: wwtp.simulate(plant, TIME, {"u": 2})),
    "plant": (plants.activated_sludge, lambda plant: wwtp.simulate(plant, TIME)),
    "Observability": (lambda: wwtp.observability(TANKS, ["x"]), lambda found: found.seen),
    "WwtpError": (lambda: refusal(lambda: TANKS.with_values(q=1)), repr),
    "DivergenceError": (
        lambda: refusal(lambda: wwtp.simulate(TANKS.with_values(k=-1), TIME)),
        lambda error: (repr(error), error.time),
    ),
    "WwtpWarning": (lambda: wwtp.WwtpWarning("Take care."), repr),
    "Estimate": (lambda: observers.ekf(TANKS, DATA, measurement_sd=SD), lambda found: found.sd),
    "NormalForm": (examined, lambda form: (form.rates, form.determinant, form.triangular)),
    "PolytopicForm": (
        lambda: observers.polytopic_form(TANKS, BOX),
        lambda form: form.rates(DATA.assign(v=1.0)),
    ),
    "TakagiSugenoDesign": (
        lambda: observers.design_takagi_sugeno(TANKS, BOX, measurement_sd=SD, pole_radius=10),
        lambda design: observers.takagi_sugeno(design.plant, DATA, design=design).states,
    ),
    "Controller": (lambda: controllers.Controller({u: k - x}, step=0.5, parameters={k: 2}), looped),
    "FunctionController": (function_controller, looped),
    "MPC": (
        lambda: controllers.MPC(TANKS, cost=(y - 3) ** 2, limits={u: (0, 3)}, horizon=3, step=0.5),
        looped,
    ),
    "Sensor": (
        lambda: controllers.Sensor(sd=0.1, delay=0.2, range=(0, 1)),
        lambda sensor: looped(function_controller(), sensors={"x": sensor}, seed=0),
    ),
    "Actuator": (
        lambda: controllers.Actuator(lag=0.3),
        lambda actuator: looped(function_controller(), actuators={"u": actuator}),
    ),
    "FractionalPID": (lambda: PID, lambda pid: looped(pid.controller("x", "u", setpoint=1, step=0.5))),
    "wired PID": (lambda: PID.controller("x", "u", setpoint=1, step=0.5), looped),
    "Sections": (lambda: PID.sections(0.5), lambda sections: sections.respond(RISE)),
    "wired sections": (lambda: PID.sections(0.5, pairs=2).controller("x", "u", setpoint=1), looped),
    "Margins": (lambda: PID.margins(wwtp.linearize(TANKS, measured=["x"])), repr),
    "LoopEKF": (
        lambda: controllers.LoopEKF(TANKS, measurement_sd=SD),
        lambda observer: looped(PID.controller("v", "u", setpoint=1, step=0.5), observer),
    ),
    "LoopObserver": (
        lambda: controllers.LoopObserver(TANKS, method="hinf", options={"gamma": 50}, measurement_sd=SD),
        lambda observer: looped(PID.controller("v", "u", setpoint=1, step=0.5), observer),
    ),
    "TuningProblem": (problem, lambda problem: pd.concat([problem.run(PID), problem.score(PID)])),
    "AKAR": (akar, lambda law: digesting(law.with_values(gas=0.56))),
    "AKAR's check": (akar, lambda law: str(refusal(lambda: law.with_values(gas=0.1)))),
    "AKAR's observer": (
        lambda: controllers.akar_observer(plants.digester(actuated=True)),
        lambda observer: digesting(akar(), observer),
    ),
    "Fit": (lambda: identify.regress(INPUTS, RISE), predicted),
    "curve": (lambda: identify.fit_curve(saturating, TIME, RISE, [3, 0.3]), predicted),
    "reaeration": (lambda: identify.fit_reaeration(TIME[12:], RISE[12:]), predicted),
    "ProductFit": (lambda: identify.fit_product(INPUTS, RISE), predicted),
    "RecursiveFit": (lambda: identify.regress_recursively(INPUTS, RISE), predicted),
    "Selection": (lambda: identify.select_variables(INPUTS, RISE), predicted),
    "ResponseFit": (lambda: identify.fit_step(TIME, STEP, RISE), lambda fit: fit.to_control().A),
    "response": (lambda: identify.fit_response(DATA, "x", {"u": 1}), lambda fit: fit.predict(DATA)),
    "Calibration": (
        lambda: identify.calibrate(TANKS, DATA, ["k"], measurement_sd=SD),
        lambda fit: fit.predict("x"),
    ),
    "Result": (estimated, lambda result: result.table(details=True)),
    "Verdict": (lambda: estimated().verdict, repr),
    "Settings": (lambda: estimated().settings, lambda given: wwtp.estimate(TANKS, DATA, given).table()),
    "State": (
        lambda: estimated().end_state,
        lambda state: wwtp.estimate(TANKS, DATA.set_axis(TIME + 15), resume=state).table(),
    ),
    "Performance": (protocol, lambda performance: performance.effluent),
}


def use(name, thing):
    found = CASES[name][1](thing)
    return found.to_csv() if isinstance(found, pd.DataFrame | pd.Series) else repr(found)


@functools.cache
def made(name):
    return CASES[name][0]()


@pytest.fixture(scope="module")
def elsewhere(tmp_path_factory):
    """What each object does in a fresh process, and in the workers of a study."""
    path = tmp_path_factory.mktemp("pickles") / "objects"
    path.write_bytes(pickle.dumps({name: made(name) for name in CASES}))
    program = (
        "import pathlib, pickle, sys, wwtp; path = pathlib.Path(sys.argv[1]);"
        f"sys.path[:0] = [{str(Path(__file__).parent.parent)!r}]; from {__name__} import use;"
        "things = pickle.loads(path.read_bytes());"
        "cases = [{'name': name, 'thing': thing} for name, thing in things.items()];"
        "table = wwtp.study(lambda seed, name, thing: {'found': use(name, thing)}, [0], cases, workers=2);"
        "path.write_bytes(pickle.dumps([*zip(map(use, things, things.values()), table.found)]))"
    )
    subprocess.run([sys.executable, "-c", program, path], check=True)
    return dict(zip(CASES, pickle.loads(path.read_bytes()), strict=True))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::wwtp.WwtpWarning")
@pytest.mark.parametrize("name", CASES)
def test_it_works_as_before_when_copied_unpickled_or_sent_to_a_worker(name, elsewhere):
    copies = use(name, copy.deepcopy(made(name))), *elsewhere[name]
    assert copies == (use(name, made(name)),) * 3


def test_every_public_class_is_among_the_cases():
    packages = wwtp, bsm1, controllers, identify, observers, plants, softsensor, wwtp.tables
    classes = {name for each in packages for name in each.__all__ if inspect.isclass(getattr(each, name))}
    assert classes <= CASES.keys()


@pytest.mark.parametrize(
    "place", ["_core.errors.WwtpError", "identify._observations.Rows", "identify._nonlinear.search.Problem"]
)
def test_a_class_is_found_where_stored_pickles_look_for_it(place):
    module, _, name = place.rpartition(".")
    assert isinstance(pickle.loads(f"cwwtp.{module}\n{name}\n.".encode()), type)
