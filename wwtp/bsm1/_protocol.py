"""The benchmark's protocol: steady state, a dry fortnight, and the fortnight under test."""

import numpy as np
import pandas as pd

from wwtp._analysis.equilibrium import equilibrium
from wwtp._analysis.simulate import simulate
from wwtp._core.errors import DivergenceError, WwtpError, warn
from wwtp._core.model import Model
from wwtp.bsm1._indices import Performance, evaluate
from wwtp.bsm1._influent import FORTNIGHT, ROWS_A_DAY, WEEK, fortnight

# A tighter tolerance does not change the indices. A looser one saves little, as stability limits the steps.
RTOL = 1e-5


def run_protocol(plant: Model, influent: pd.DataFrame, *, warm_up: pd.DataFrame | None = None) -> Performance:
    """Run the protocol of Benchmark Simulation Model 1 (BSM1), and score its last week.

    The plant settles on its constant influent, runs through 14 days of dry weather, and then
    through 14 days of the weather under test.

    Parameters
    ----------
    plant : Model
        From `wwtp.plants.bsm1`, in open or closed loop, with any parameters, flows and aeration.
    influent : DataFrame
        The fortnight under test, like that of `generated_influent`: the 13 components and ``Q``.
        Time is the index or a column such as ``t``, in days or time stamps. A row applies until the next.
    warm_up : DataFrame, optional
        The dry fortnight, in the same form. By default, the first week of ``influent`` used twice,
        which for the benchmark's dry and rain files is exactly its dry fortnight.

    Returns
    -------
    Performance
    """
    if not isinstance(plant, Model) or plant.time_unit != "d" or not {"sludge", "TKN_e"} <= {*plant.outputs}:
        raise WwtpError("The protocol is for BSM1. Give a plant from wwtp.plants.bsm1().")
    tested = fortnight(plant, influent, "influent")
    if warm_up is None:
        week = tested[tested.index < WEEK]
        dry = pd.concat([week, week.set_axis(week.index + WEEK)])
    else:
        dry = fortnight(plant, warm_up, "warm-up")
    warmed = _run(plant, dry, equilibrium(plant, washout=True), "warm-up")
    run = _run(plant, tested, warmed.iloc[-1][list(plant.states)], "fortnight under test")
    if run.filter(regex="^SALK").min(axis=None) < 0:
        warn(
            "Alkalinity fell below zero. A real plant would turn acid and stop nitrifying, which BSM1 "
            "does not model. Check that the influent's SALK is in mol/m³: the benchmark's is 7."
        )
    return evaluate(plant, run)


def _run(plant: Model, inputs: pd.DataFrame, start: pd.Series, stage: str) -> pd.DataFrame:
    times = np.arange(FORTNIGHT * ROWS_A_DAY + 1) / ROWS_A_DAY
    try:
        return simulate(plant, times, inputs, initial=start, rtol=RTOL)
    except DivergenceError as error:
        hint = " ASM1 grows biomass even where no ammonium is left: give the influent more nitrogen."
        hint *= "SNH" in str(error) and "went negative" in str(error)
        raise DivergenceError(f"In the {stage}: {error}{hint}", error.time) from None
