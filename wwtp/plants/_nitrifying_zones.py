"""Three aerated zones in series, whose ammonium can be inferred from their oxygen uptake."""

import sympy as sp

from wwtp._core.model import Model
from wwtp.plants._describe import non_negative_model

_OXYGEN_PER_NITROGEN = 4.33  # g O₂ for each g of ammonium nitrogen that becomes nitrate
_MONTH = 720.0
# Each zone's usual air flow, transfer at that flow, other uptake, oxygen and ammonium.
_ZONES = {1: (1600.0, 8.0, 20.0, 2.5, 3.0), 2: (600.0, 5.0, 12.0, 2.0, 2.0), 3: (300.0, 3.0, 10.0, 1.0, 1.0)}
_WAVES = {"sin1": (sp.sin, 1), "cos1": (sp.cos, 1), "sin2": (sp.sin, 2), "cos2": (sp.cos, 2)}
# Each drift's correlation time in hours, standard deviation and meaning. All are relative, with zero mean.
_DRIFTS = {
    "load_fast": (8.0, 0.15, "short-term change of the load"),
    "load_slow": (_MONTH, 0.25, "long-term change of the load"),
    "activity": (_MONTH, 0.25, "change of the nitrifiers' activity"),
    "transfer_fast": (6.0, 0.04, "short-term change of the transfer"),
    **{f"transfer_{i}": (_MONTH, 0.4, f"change of the transfer in zone {i}") for i in _ZONES},
    **{f"shape_{wave}": (_MONTH, 0.03, "change of the load's daily cycle") for wave in _WAVES},
}


def nitrifying_zones(**values: float) -> Model:
    """Three zones in series, for estimating ammonium from oxygen and air, in hours, mg/L and scfm.

    States ``NH4_1`` to ``NH4_3``, ``DO_1`` to ``DO_3`` and eleven drifts; inputs ``air_1`` to ``air_3``, in
    standard cubic feet per minute (scfm), and the time of day. The load and the oxygen transfer have daily
    cycles. The drifts represent unrecorded changes in flow, temperature and fouling. They can compensate for
    one another, so do not read any of them as a measurement.

    Calibrate it with ``wwtp.estimate(..., reference=...)``. The noise of 0.4 mg/L on the oxygen is far above
    a probe's, and represents model error. The defaults suit the Boulder plant, and are our choice.

    Parameters
    ----------
    **values : float
        Any parameter, default input or initial state. For another plant, set at least ``air_ref_1`` to
        ``air_ref_3``, the zones' usual air flows, and ``DO_sat``.
    """
    s = sp.Symbol
    t, NH4_in = s("t"), s("NH4_in")
    states, inputs, rates = {}, {}, {}
    parameters = {
        s("N_in"): (11.0, "mg/L", "mean ammonium nitrogen that enters zone 1"),
        s("D"): (2.5, "1/h", "flow divided by one zone's volume"),
        s("r_max"): (7.0, "mg/(L h)", "maximum rate of nitrification"),
        s("K_N"): (0.8, "mg/L", "half-saturation constant of ammonium"),
        s("K_O"): (0.5, "mg/L", "nitrifiers' half-saturation constant of oxygen"),
        s("K_OH"): (0.2, "mg/L", "heterotrophs' half-saturation constant of oxygen"),
        s("DO_sat"): (9.5, "mg/L", "oxygen at saturation"),
        s("DO_in"): (0.5, "mg/L", "oxygen that enters zone 1"),
        s("exponent"): (0.8, "", "exponent of the air flow in the transfer"),
    }
    shares = {"N_in": 0.4, "D": 0.3, "r_max": 0.4, "K_N": 0.4}
    waves = {name: wave(k * sp.pi * t / 12) for name, (wave, k) in _WAVES.items()}
    cycles = {f"load_{name}": 0.2 for name in waves} | {"transfer_sin1": 0.15, "transfer_cos1": 0.15}
    parameters |= {s(name): (0.0, "", f"daily cycle of the {name.partition('_')[0]}") for name in cycles}
    load = 1 + s("load_fast") + s("load_slow")
    load += sum((s(f"load_{name}") + s(f"shape_{name}")) * wave for name, wave in waves.items())
    # A softplus, since no load is below zero.
    outputs = {NH4_in: (s("N_in") * sp.log(1 + sp.exp(4 * load)) / 4, "mg/L", "ammonium that enters zone 1")}
    shared = s("transfer_fast") + sum(s(f"transfer_{name}") * waves[name] for name in ("sin1", "cos1"))

    upstream = NH4_in, s("DO_in")
    for i, (usual_air, transfer, uptake, oxygen, ammonium) in _ZONES.items():
        NH4, DO, air, air_ref, KLa, OUR_H = (
            s(f"{n}_{i}") for n in ("NH4", "DO", "air", "air_ref", "KLa", "OUR_H")
        )
        states[NH4] = ammonium, "mg/L", f"ammonium nitrogen in zone {i}"
        states[DO] = oxygen, "mg/L", f"dissolved oxygen in zone {i}"
        inputs[air] = usual_air, "scfm", f"air flow to zone {i}"
        parameters[air_ref] = usual_air, "scfm", f"air flow at which KLa_{i} is stated"
        parameters[KLa] = transfer, "1/h", f"oxygen transfer coefficient of zone {i}"
        parameters[OUR_H] = uptake, "mg/(L h)", f"heterotrophs' oxygen uptake in zone {i}"
        shares |= {KLa.name: 0.5, OUR_H.name: 0.5}
        # An air flow interpolated down to zero can end a rounding error below it.
        aeration = KLa * sp.exp(s(f"transfer_{i}") + shared) * sp.Abs(air / air_ref) ** s("exponent")
        nitrification = s("r_max") * sp.exp(s("activity")) * NH4 / (s("K_N") + NH4) * DO / (s("K_O") + DO)
        used = _OXYGEN_PER_NITROGEN * nitrification + OUR_H * DO / (s("K_OH") + DO)
        rates[NH4] = s("D") * (upstream[0] - NH4) - nitrification
        rates[DO] = s("D") * (upstream[1] - DO) + aeration * (s("DO_sat") - DO) - used
        upstream = NH4, DO

    measurement_sd = {state.name: 0.3 if state.name.startswith("NH4") else 0.4 for state in states}
    process_sd = {state.name: 0.15 if state.name.startswith("NH4") else 0.1 for state in states}
    initial_sd = {state.name: 2.0 if state.name.startswith("NH4") else 0.5 for state in states}
    for name, (time, sd, meaning) in _DRIFTS.items():
        states[s(name)], rates[s(name)] = (0.0, "", meaning), -s(name) / time
        initial_sd[name], process_sd[name] = sd, sd * (2 / time) ** 0.5
    priors = {name: share * parameters[s(name)][0] for name, share in shares.items()} | cycles
    return non_negative_model(
        name="nitrifying zones",
        time=t,
        local_clock=True,
        time_unit="h",
        rates=rates,
        states=states,
        inputs=inputs,
        parameters=parameters,
        outputs=outputs,
        bounds={s(name): (None, None) for name in (*_DRIFTS, *cycles)},
        uncertain=list(priors),
        parameter_sd=priors,
        initial_sd=initial_sd,
        process_sd=process_sd,
        measurement_sd=measurement_sd,
        fixed_noise=[name for name in process_sd if name != "load_fast"],
        targets=[f"NH4_{i}" for i in _ZONES],
        plausible={f"{name}_{i}": (0, most) for i in _ZONES for name, most in (("NH4", 100), ("DO", 20))},
    ).with_values(**values)
