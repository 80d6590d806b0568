"""The observer that the settings name, set up for one record."""

import dataclasses
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from wwtp._core import numeric
from wwtp._core.model import Model
from wwtp._core.record import Record
from wwtp.observers._methods import method_named
from wwtp.observers._passes import Memory, Passes
from wwtp.observers._run import Run
from wwtp.observers._uncertainty import Uncertainty
from wwtp.softsensor._augmentation import (
    added_densities,
    added_parameters,
    added_states,
    augmented,
    settled_probes,
)
from wwtp.softsensor._stored.settings import CompleteSettings, Settings

# Tuning runs a filter many times, so it integrates to four digits only. That is finer than any sensor.
_RTOL = 1e-4
# An EKF's cost grows with the cube of the states. Beyond this many, an ensemble of 40 members is cheaper.
_MANY_STATES = 100


def needs_an_ensemble(plant: Model) -> bool:
    """Whether the plant is large and non-smooth, so that its Jacobian is both costly and misleading."""
    n = len(plant.states)
    return n > _MANY_STATES and numeric.system(plant, np.ones(n), _RTOL, clip=True).switches is not None


def is_bayesian(settings: Settings) -> bool:
    return method_named(settings.observer).bayesian


def options_of(settings: Settings) -> dict[str, Any]:
    return {name: _number(value) for name, value in settings.options.items()}


def _number(value: Any) -> Any:
    """Stored settings hold a complex pole as text."""
    if isinstance(value, list):
        return [_number(each) for each in value]
    try:
        return complex(value) if isinstance(value, str) and value.endswith("j") else value
    except ValueError:
        return value


def run_of(plant: Model, record: Record, settings: CompleteSettings, **options: Any) -> Run:
    """A run of a sampled observer. A Bayesian one down-weights outliers, and adapts its noise levels.

    Its plant is `augmented` by any sensor lags, correlated sensor noise and trends.
    """
    method, options = method_named(settings.observer), options_of(settings) | options
    uncertainty = Uncertainty(settings.initial_sd, settings.process_sd, settings.measurement_sd)
    covariances = uncertainty.checked(plant)[1] if method.models_noise else None
    if not (method.bayesian and covariances):
        return Run(method, plant, record, settings.initial, covariances, options)
    added, n = added_states(settings), len(plant.states)
    joint, sensors = augmented(plant, list(settings.measurement_sd), settings)
    point = numeric.state_vector(plant, settings.initial), record.inputs[0], numeric.parameter_vector(plant)
    probes, p = settled_probes(plant, settings, point, covariances.initial)
    joint.initial |= zip(joint.states[n:], probes, strict=False)
    covariances = covariances._replace(
        initial=block_diag(p, np.eye(len(added) - len(probes))),
        process=block_diag(covariances.process, np.diag(added_densities(added, vars(settings)))),
    )
    # The other filters correct with the points of their forecast, which a change of P would not reach.
    places = {owner: n + i for i, (kind, owner) in enumerate(added) if kind == "ripple"}
    noise_states = [places.get(name, -1) for name in settings.measurement_sd if settings.observer == "ekf"]
    record = dataclasses.replace(record, measured=sensors)
    robust = settings.outlier_limit, settings.adaptation
    arguments = method, joint, record, settings.initial, covariances, options
    return Run(*arguments, rtol=_RTOL, robust=robust, noise_states=noise_states)


class VariedFilter(Passes):
    """A Bayesian filter that is run many times, with other values in the tables of its settings."""

    def __init__(self, plant: Model, record: Record, settings: CompleteSettings) -> None:
        super().__init__(run_of(plant, record, settings))
        self.plant, self._first_inputs, self.settings = plant, record.inputs[0], settings

    def vary(self, tables: dict[str, Any], memory: Memory | None = None) -> None:
        """Restart with these ``tables`` in place of the settings' own: from ``memory``, or else afresh."""
        plant, tables, added = self.plant, vars(self.settings) | tables, added_states(self.settings)
        process = [tables["process_sd"][name] ** 2 for name in plant.states] + added_densities(added, tables)
        noise = process, [sd**2 for sd in tables["measurement_sd"].values()], tables["adaptation"]
        self.restart(memory, tables["parameters"] | added_parameters(added, tables), noise)
        if memory is None and plant.outputs.keys() & tables["lag"]:  # An output depends on the parameters.
            (x, p), n = self.prior(), len(plant.states)
            parameters = numeric.vector(tables["parameters"][name] for name in plant.parameters)
            point = x[:n], self._first_inputs, parameters
            probes, joint = settled_probes(plant, self.settings, point, p[:n, :n])
            x[n : len(joint)], p[: len(joint), : len(joint)] = probes, joint
