"""The gradients of Lie derivatives at one point.

Written out, a Lie derivative grows about tenfold with each order. But the k-th difference of an
output along k tiny Euler steps, divided by the step to the k-th power, is its k-th Lie derivative
to within the step. With enough digits the step can be far below anything a double would notice.
"""

from typing import Any

import numpy as np
import sympy as sp

from wwtp._arrays import Array
from wwtp._core.errors import WwtpError
from wwtp._core.model import Model


def lie_gradients(plant: Model, sensors: tuple[str, ...], x: Array, u: Array, a: Array, sizes: Array) -> Any:
    """The gradients of orders 0 to n as SymPy floats, by sensor, order and state.

    States are scaled by ``sizes``, and time by the plant's speed, for which ``a`` is its Jacobian at ``x``.
    """
    step_digits = 20 + 10 * len(x)
    digits = step_digits * (len(x) + 2)
    precise = np.vectorize(lambda value: sp.Float(value, digits), otypes=[object])
    symbols = [plant.symbols[name] for name in (*plant.states, *plant.inputs, *plant.parameters)]
    fixed = list(precise([*u, *plant.parameters.values()]))

    def at(matrix: sp.Matrix, state: Any) -> Any:
        values = matrix.xreplace(dict(zip(symbols, [*state, *fixed], strict=True))).evalf(digits)
        if not all(value.is_real for value in values):
            raise WwtpError(
                "The Lie derivatives do not exist at this point. Choose a state inside the bounds."
            )
        return np.array(values, dtype=object)

    field, jacobian, sensor_jacobian = (
        matrix.xreplace({number: sp.Float(number, digits) for number in matrix.atoms(sp.Float)})
        for matrix in (sp.Matrix(list(plant.rates.values())), plant.jacobian(), plant.jacobian(sensors))
    )
    state, sensitivity = precise(x), precise(np.diag(sizes))
    rates = at(field, state)[:, 0]
    drift, stiffness = np.abs(rates.astype(float) / sizes).max(), np.abs(a * sizes / sizes[:, None]).max()
    # An equilibrium is known only to round-off, and what is left of its rates must not count as motion.
    residue = rates if drift < 1e-10 * stiffness else 0
    tiny = sp.Float(10, digits) ** -step_digits
    step = tiny / sp.Float(max(drift, stiffness) or 1.0, digits)
    rows = []
    for _ in range(len(x) + 1):
        rows.append(at(sensor_jacobian, state) @ sensitivity)
        state, sensitivity = (
            state + (at(field, state)[:, 0] - residue) * step,
            sensitivity + at(jacobian, state) @ sensitivity * step,
        )
    return np.stack([np.diff(rows, order, axis=0)[0] / tiny**order for order in range(len(rows))], axis=1)
