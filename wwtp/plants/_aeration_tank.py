"""The oxygen balance of one aerated zone."""

import sympy as sp

from wwtp._model import Model
from wwtp.plants._describe import non_negative_model


def aeration_tank(**values: float) -> Model:
    """One aerated zone, whose oxygen uptake rate is a random walk, in hours, mg/L and scfm.

    States ``DO``, ``OUR``; input ``air``. The defaults are chosen to suit a zone of the Boulder plant.

    Parameters
    ----------
    **values : float
        Any parameter, default input or initial state: ``alpha``, ``DO_sat``.
    """
    DO, OUR, air, alpha, DO_sat = sp.symbols("DO OUR air alpha DO_sat")
    return non_negative_model(
        name="aeration tank",
        time_unit="h",
        rates={DO: alpha * air * (DO_sat - DO) - OUR, OUR: 0},
        states={DO: (2.0, "mg/L", "dissolved oxygen"), OUR: (21.0, "mg/(L h)", "oxygen uptake rate")},
        inputs={air: (1000.0, "scfm", "air flow")},
        parameters={
            alpha: (0.003, "1/(h scfm)", "oxygen transfer per air"),
            DO_sat: (9.0, "mg/L", "oxygen at saturation"),
        },
        initial_sd={DO: 1.0, OUR: 20.0},
        process_sd={DO: 0.3, OUR: 3.0},
        measurement_sd={DO: 0.05},
    ).with_values(**values)
