"""Which levels only a changing input can reveal, and how much each input has changed."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from wwtp._arrays import Array
from wwtp._core import numeric
from wwtp._core.model import Model, measured_expressions

# With less variation than this, a fit rests on small effects that no model has, such as bubbles on a probe.
# It was chosen on simulated tanks, and on real exports whose fitted levels disagreed.
ENOUGH_VARIATION = 0.2
# A dip must last three rows for the response to show its time constant, and ten such rows rule out chance.
_ROWS_OF_A_DIP, _FEWEST_DIP_ROWS = 3, 10
# A steady state does not reveal a level if it leaves that level more uncertain than this fraction.
_MATERIAL = 0.1
# An exact equation is one with this much error, beside priors of 100 %. A smaller correlation is round-off.
_EXACT, _UNRELATED = 1e-3, 1e-2


def input_variation(plant: Model, table: pd.DataFrame) -> dict[str, float]:
    """Half of each input's range as a fraction of its median, up to 1. An input with no column has 0.

    The range lies between the 5th and 95th percentiles, or reaches to the depth of short dips or peaks.
    The median is counted from the low end of any plausible range, as suits a temperature in kelvin.
    """
    found = {name: 0.0 for name in plant.inputs if name != plant.time}
    for name in found.keys() & set(table):
        if len(values := table[name].ffill().dropna()):
            low, usual, high = values.quantile([0.05, 0.5, 0.95])
            sustained = (values - usual).abs().rolling(_ROWS_OF_A_DIP).min().nlargest(_FEWEST_DIP_ROWS)
            half = max(high - low, sustained.iloc[-1] if sustained.count() == _FEWEST_DIP_ROWS else 0) / 2
            # The median of a square wave may be its upper level, which would understate the steps.
            size = min(usual, (low + high) / 2) - np.nan_to_num(plant.plausible.get(name, [0])[0], neginf=0)
            found[name] = round(half / max(abs(size), half), 3) if half else 0.0
    return found


def revealing_inputs(
    plant: Model, sensors: Sequence[str], fitted: Sequence[str], hidden: Sequence[str], x: Array, u: Array
) -> dict[str, list[str]]:
    """The ``hidden`` quantities whose level no steady state can reveal, each with the inputs that can.

    At a steady state near (x, u), the ``sensors`` cannot tell such a level from the ``fitted`` parameters or
    from other states. The test is linear, with exact balances and readings, and priors of about 100 %.
    """
    p, n, measurable = numeric.parameter_vector(plant), len(x), [*sensors, *hidden]
    slots = np.array([list(plant.parameters).index(name) for name in fitted], dtype=int)
    priors = [plant.parameter_sd.get(name, abs(plant.parameters[name])) for name in fitted]
    rates, measured = numeric.compiled(plant), numeric.compiled(plant, measurable)

    def at(step: Array) -> Array:
        state, parameters = x + step[:n], p + np.bincount(slots, step[n:], len(p))
        return np.append(rates(state, u, parameters), measured(state, u, parameters))

    steps = 1e-6 * np.diag([*numeric.typical_sizes(plant, x), *priors])
    centre, count = at(np.zeros(len(steps))), n + len(sensors)
    jacobian = np.nan_to_num([(at(step) - centre) / 1e-6 for step in steps], posinf=0, neginf=0).T
    known = jacobian[:count] / np.maximum(np.linalg.norm(jacobian[:count], axis=1, keepdims=True), 1e-300)
    covariance, found = np.linalg.inv(np.eye(len(steps)) + known.T @ known / _EXACT**2), {}
    equations = [*plant.rates.values(), *measured_expressions(plant, sensors)]
    for name, row in zip(hidden, jacobian[count:], strict=True):
        if (sd := np.sqrt(row @ covariance @ row)) > _MATERIAL * np.linalg.norm(row):
            links = zip([*plant.states, *fitted], np.abs(row @ covariance) / sd, strict=True)
            confounded = [plant.symbols[each] for each, link in links if link > _UNRELATED]
            beside = {s.name for each in equations if each.has(*confounded) for s in each.free_symbols}
            found[name] = [each for each in plant.inputs if each in beside and each != plant.time]
    return found
