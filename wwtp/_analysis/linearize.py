"""A plant near one point, as a linear system."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from wwtp._analysis.equilibrium import equilibrium
from wwtp._arrays import Array
from wwtp._compiled.codegen import compile_function
from wwtp._core import numeric
from wwtp._core.model import Model, measured_expressions
from wwtp._core.names import Values, names


def operating_point(plant: Model, state: Values | None, inputs: Values | None) -> tuple[Array, Array]:
    """The given state, completed from the model's start; or the equilibrium if none is given."""
    at = equilibrium(plant, inputs) if state is None else state
    x = numeric.state_vector(plant, at, "state")
    numeric.check_clock_stopped(plant, inputs)
    return x, numeric.input_vector(plant, inputs)


def linearize(
    plant: Model,
    state: Values | None = None,
    inputs: Values | None = None,
    *,
    measured: Iterable[str] | None = None,
) -> Any:
    """Linearise a plant: the linear system that small perturbations around a point obey.

    Parameters
    ----------
    plant : Model
    state : mapping, optional
        The operating point, by default the equilibrium. States left out take the model's initial values.
    inputs : mapping, optional
        Constant inputs. Those left out take their defaults.
    measured : list of str, optional
        The states or outputs that become the linear system's outputs. By default, every state.

    Returns
    -------
    control.StateSpace
        Labelled with the model's names; python-control forbids a full stop, which becomes ``_``.
        It also needs an input, so a plant that has none gets one with no effect.
    """
    import control

    x, u = operating_point(plant, state, inputs)
    outputs = plant.states if measured is None else names(measured)
    jacobian = compile_function(
        [*plant.rates.values(), *measured_expressions(plant, outputs)],
        [plant.symbols[name] for name in (*plant.states, *plant.inputs)],
        p=[plant.symbols[name] for name in plant.parameters],
        jacobian=True,
    )(np.concatenate([x, u]), p=numeric.parameter_vector(plant))
    numeric.check_finite(jacobian, [*plant.states, *outputs], "A derivative")
    n = len(x)
    groups = {"states": plant.states, "inputs": plant.inputs, "outputs": outputs}
    labels = {kind: [name.replace(".", "_") for name in group] for kind, group in groups.items()}
    blocks = [jacobian[:n, :n], jacobian[:n, n:], jacobian[n:, :n], jacobian[n:, n:]]
    if not plant.inputs:
        labels["inputs"], blocks[1], blocks[3] = ["none"], np.zeros((n, 1)), np.zeros((len(outputs), 1))
    return control.ss(*blocks, dt=0, **labels, name=(plant.name or "plant").replace(".", "_"))
