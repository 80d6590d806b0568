"""The oxygen balance of one aerated zone."""

import sympy as sp

from wwtp._core.model import Model
from wwtp.plants._describe import non_negative_model

DO, OUR, air, alpha, DO_sat = sp.symbols("DO OUR air alpha DO_sat")
# Our choice. Air cannot dissolve 20 mg/L, and 150 mg/(L h) would take a KLa above 20 per hour at 2 mg/L.
_PLAUSIBLE = {DO: (0, 20), OUR: (0, 150)}


def aeration_tank(*, plain: bool = False, **values: float) -> Model:
    """One aerated zone, whose oxygen uptake rate (OUR) is a random walk.

    States ``DO`` (dissolved oxygen), ``OUR``; input ``air``; outputs ``KLa``, ``uptake``. The units are
    hours, mg/L and standard cubic feet per minute (scfm). Oxygen transfer grows less than in proportion to
    the air flow, and uptake slows at low oxygen. ``OUR`` is the uptake at ``DO_ref``, and ``uptake`` is the
    uptake at the present ``DO``. The defaults suit a zone of the Boulder plant.

    Parameters
    ----------
    plain : bool
        Give the textbook balance instead, ``alpha * air * (DO_sat - DO) - OUR``.
    **values : float
        Any parameter, default input or initial state: ``alpha``, ``DO_sat`` and, unless plain,
        ``exponent``, ``air_ref``, ``K_DO``, ``DO_ref``, ``through_flow``, ``DO_in``.
    """
    return (_plain() if plain else _curved()).with_values(**values)


def _curved() -> Model:
    KLa, uptake, exponent, air_ref, K_DO, DO_ref = sp.symbols("KLa uptake exponent air_ref K_DO DO_ref")
    through_flow, DO_in = sp.symbols("through_flow DO_in")
    # An air flow interpolated down to zero can end a rounding error below it.
    transfer = alpha * air_ref * sp.Abs(air / air_ref) ** exponent
    limited = OUR * DO / (K_DO + DO) * (K_DO + DO_ref) / DO_ref
    return non_negative_model(
        name="aeration tank",
        time_unit="h",
        rates={DO: KLa * (DO_sat - DO) - uptake + through_flow * (DO_in - DO), OUR: 0},
        states={DO: (2.0, "mg/L", "dissolved oxygen"), OUR: (29.0, "mg/(L h)", "oxygen uptake rate")},
        inputs={air: (500.0, "scfm", "air flow")},
        parameters={
            alpha: (0.0065, "1/(h scfm)", "oxygen transfer per unit of air, at air_ref"),
            exponent: (0.65, "", "exponent of the air flow in the transfer"),
            air_ref: (1000.0, "scfm", "air flow at which alpha is stated"),
            DO_sat: (9.0, "mg/L", "oxygen at saturation"),
            K_DO: (0.25, "mg/L", "half-saturation constant of oxygen"),
            DO_ref: (2.0, "mg/L", "oxygen at which OUR is stated"),
            through_flow: (0.0, "1/h", "water flow divided by the zone's volume"),
            DO_in: (0.0, "mg/L", "oxygen in that flow"),
        },
        outputs={
            KLa: (transfer, "1/h", "oxygen transfer coefficient"),
            uptake: (limited, "mg/(L h)", "oxygen uptake at the present DO"),
        },
        bounds={exponent: (0.2, 1.0)},
        uncertain=[alpha, exponent],
        # The flow through a zone is often 2.5 to 3 volumes an hour, as in `nitrifying_zones` and `bsm1`.
        parameter_sd={alpha: 0.0065, exponent: 0.2, DO_sat: 0.8, K_DO: 0.08, through_flow: 1.25},
        sensor_lag={DO: 1 / 60},
        trend_time={OUR: 1.0},
        plausible=_PLAUSIBLE,
        initial_sd={DO: 1.0, OUR: 30.0},
        process_sd={DO: 0.1, OUR: 3.0},
        measurement_sd={DO: 0.03},
    )


def _plain() -> Model:
    return non_negative_model(
        name="plain aeration tank",
        time_unit="h",
        rates={DO: alpha * air * (DO_sat - DO) - OUR, OUR: 0},
        states={DO: (2.0, "mg/L", "dissolved oxygen"), OUR: (21.0, "mg/(L h)", "oxygen uptake rate")},
        inputs={air: (1000.0, "scfm", "air flow")},
        parameters={
            alpha: (0.003, "1/(h scfm)", "oxygen transfer per unit of air"),
            DO_sat: (9.0, "mg/L", "oxygen at saturation"),
        },
        uncertain=[alpha],
        parameter_sd={alpha: 0.003, DO_sat: 0.8},
        sensor_lag={DO: 1 / 60},
        trend_time={OUR: 1.0},
        plausible=_PLAUSIBLE,
        initial_sd={DO: 1.0, OUR: 20.0},
        process_sd={DO: 0.3, OUR: 3.0},
        measurement_sd={DO: 0.05},
    )
