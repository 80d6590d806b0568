"""The interface of a sampled observer: a named tuple of arrays, whose class has three compiled steps.

In a kernel, ``predict(steps, ...)`` calls the method ``predict`` of the class of ``steps``, and so on.
Each step returns a status: 0, a failure from `integrate.py`, or a negative number for ``review`` to explain.
"""

from typing import Any, NamedTuple

from wwtp._arrays import Array
from wwtp._compiled.kernel import dispatched
from wwtp._compiled.system import System, Workspace


class Shared(NamedTuple):
    """What the driver and the steps share. An observer with no model of the noise leaves P, Q and R zero."""

    system: System
    work: Workspace
    sensors: int  # The address of h(x, u).
    x: Array
    p: Array
    q: Array  # The density of the process noise.
    r: Array  # The covariance of this row's readings, raised for any outlier.
    expected: Array
    variance: Array
    innovation: Array  # NaN for a sensor that is not read.
    c: Array  # ∂h/∂x. Only a method that smooths must fill this field and the next two.
    transition: Array  # Has no rows unless it is wanted.
    gathered: Array  # The N in P ← Φ P Φᵀ + N since the last row. Has no rows unless it is wanted.


@dispatched
def predict(steps: Any, shared: Shared, span: float) -> Any:
    """Carry x and P over ``span``, and ``gathered`` like P. Multiply ``transition`` by ∂x(span)/∂x(0)."""


@dispatched
def forecast(steps: Any, shared: Shared, u: Array) -> Any:
    """Write each sensor's ``expected`` reading under the inputs u, and its ``variance`` apart from R."""


@dispatched
def correct(steps: Any, shared: Shared, row: int) -> Any:
    """Correct x and P by the ``innovation`` e. Return the status, eᵀ S⁻¹ e and log det S, with S = cov e."""
