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
# A level depends on the parameters if they leave it more uncertain than this fraction.
_MATERIAL = 0.1


def input_variation(plant: Model, table: pd.DataFrame) -> dict[str, float]:
    """Half of each input's range as a fraction of its median, up to 1. An input with no column has 0.

    The range lies between the 5th and 95th percentiles, or reaches to the depth of short dips or peaks.
    """
    found = {name: 0.0 for name in plant.inputs if name != plant.time}
    for name in found.keys() & set(table):
        if len(values := table[name].ffill().dropna()):
            low, usual, high = values.quantile([0.05, 0.5, 0.95])
            sustained = (values - usual).abs().rolling(_ROWS_OF_A_DIP).min().nlargest(_FEWEST_DIP_ROWS)
            half = max(high - low, sustained.iloc[-1] if sustained.count() == _FEWEST_DIP_ROWS else 0) / 2
            found[name] = round(half / max(abs(usual), half), 3) if half else 0.0
    return found


def revealing_inputs(
    plant: Model, sensors: Sequence[str], fitted: Sequence[str], hidden: Sequence[str], x: Array, u: Array
) -> dict[str, list[str]]:
    """The ``hidden`` quantities whose level no steady state can reveal, each with the inputs that can.

    At a steady state near (x, u), the ``sensors`` cannot tell such a level from the ``fitted`` parameters.
    The test is linear, with the balances and the readings taken as exact, and the rest known to about 100 %.
    """
    p, n = numeric.parameter_vector(plant), len(x)
    slots = [list(plant.parameters).index(name) for name in fitted]
    priors = [plant.parameter_sd.get(name, abs(plant.parameters[name])) for name in fitted]
    rates, measured = numeric.compiled(plant), numeric.compiled(plant, dict.fromkeys([*sensors, *hidden]))

    def at(step: Array) -> Array:
        state, parameters = x + step[:n], p + np.bincount(slots, step[n:], len(p))
        return np.append(rates(state, u, parameters), measured(state, u, parameters))

    steps = 1e-6 * np.diag([*numeric.typical_sizes(plant, x), *priors])
    centre = at(np.zeros(len(steps)))
    jacobian = np.nan_to_num([(at(step) - centre) / 1e-6 for step in steps]).T
    known = jacobian[: n + len(sensors)]
    known = 1e3 * known / np.maximum(np.linalg.norm(known, axis=1, keepdims=True), 1e-300)
    information, found = np.eye(len(steps)) + known.T @ known, {}
    covariance, exact = np.linalg.inv(information), np.linalg.inv(information[:n, :n])
    equations = [*plant.rates.values(), *measured_expressions(plant, sensors)]
    for name, row, level in zip(dict.fromkeys([*sensors, *hidden]), jacobian[n:], centre[n:], strict=True):
        if name in hidden and row @ covariance @ row - row[:n] @ exact @ row[:n] > (_MATERIAL * level) ** 2:
            linked = np.abs(row @ covariance)[n:] > _MATERIAL**2 * np.sqrt(row @ covariance @ row)
            symbols = [
                plant.symbols[each] for each, is_linked in zip(fitted, linked, strict=True) if is_linked
            ]
            beside = set().union(*(each.free_symbols for each in equations if each.has(*symbols)))
            found[name] = [
                each for each in plant.inputs if plant.symbols[each] in beside and each != plant.time
            ]
    return found
