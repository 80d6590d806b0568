"""The warning that a model's unknown parameters cannot be told apart by the sensors."""

from wwtp import _numeric
from wwtp._compiled.kernel import Array
from wwtp._errors import warn
from wwtp._model import Model
from wwtp._observability import hidden_states, revealed
from wwtp.observers._record import Record


def warn_if_confounded(plant: Model, record: Record, start: Array) -> None:
    if not plant.unknowns or not record.measured:
        return
    point = start, record.inputs[0], _numeric.parameter_vector(plant)
    a = _numeric.compiled(plant, jacobian=True)(*point)
    c = _numeric.compiled(plant, record.measured, jacobian=True)(*point)
    hidden = hidden_states(plant, revealed(a, c, _numeric.typical_sizes(plant, start)))
    if set(hidden) & set(plant.unknowns):
        warn(
            f"{', '.join(hidden)} cannot be told apart by {', '.join(record.measured)} while the plant "
            "is steady. Measure more, estimate fewer unknowns, or vary the inputs."
        )
