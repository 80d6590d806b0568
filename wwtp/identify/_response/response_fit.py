"""The result of fitting lags to a record, and its conversion to python-control."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from wwtp._arrays import Array
from wwtp._core.errors import WwtpError, whole
from wwtp._core.time_column import by_time
from wwtp._core.time_parser.finding import stated_unit
from wwtp._core.time_units import SECONDS_IN
from wwtp.identify._elapsed import checked_times, elapsed
from wwtp.identify._fit import Fit
from wwtp.identify._observations import as_inputs
from wwtp.identify._response.channels import Channel, forced
from wwtp.identify._response.lags import Steps

if TYPE_CHECKING:
    from control import StateSpace
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class ResponseModel:
    """The lags as a function of their coefficients, on the fitted record or on new inputs."""

    channels: tuple[Channel, ...]
    index: pd.Index
    fitted: Callable[[Array], Array]

    def __call__(self, x: Any) -> tuple[pd.Index, Callable[[Array], Array]]:
        if x is None:
            return self.index, self.fitted
        if not isinstance(x, pd.Series | pd.DataFrame):
            raise WwtpError("New inputs need their times. Give a Series or DataFrame indexed by time.")
        names = [channel.name for channel in self.channels]
        stated = "s" if self.index.dtype.kind in "mM" else stated_unit(self.index.name)
        unit = stated if stated in SECONDS_IN else None
        table = as_inputs(by_time(x, names, unit) if isinstance(x, pd.DataFrame) else x, names)
        times = elapsed(checked_times(table.index), unit=unit)
        moved = [replace(c, steps=Steps.of(times, table[c.name], c.steps.before)) for c in self.channels]
        return table.index, functools.partial(forced, moved, times)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ResponseFit(Fit):
    """The `Fit` of a dynamic model.

    Its coefficients are ``offset``, which is the steady-state output for the inputs' first values, and then
    ``gain``, ``T`` (or ``T1`` and ``T2``) and ``delay``. With several inputs, each name starts with the
    input's name, as in ``fit["flow: gain"]``.
    """

    _channels: tuple[Channel, ...]

    @property
    def gain(self) -> float:
        """The steady-state gain, or the output's final change per unit of input, for a single input."""
        return self._lags(self._only)[0]

    @property
    def time_constants(self) -> tuple[float, ...]:
        """The time constants of a fit with one input, the longer first."""
        return self._lags(self._only)[1]

    @property
    def delay(self) -> float:
        """The delay of a fit with one input. Zero if no delay was fitted."""
        return self._lags(self._only)[2]

    @property
    def _only(self) -> Channel:
        if len(self._channels) > 1:
            raise WwtpError(f"This fit has several inputs. Ask by name, as in fit[{self.names[1]!r}].")
        return self._channels[0]

    def _lags(self, channel: Channel) -> tuple[float, tuple[float, ...], float]:
        gain, *rest = self.coefficients[channel.places].tolist()
        return gain, tuple(rest[: channel.order]), rest[-1] if channel.delayed else 0.0

    def to_control(self, *, pade_order: int = 3) -> "StateSpace":
        """The model for python-control, in perturbations from the inputs' first values and from the offset.

        The model is in normal form: for each input, the states are its contribution to the output and, for
        second order, that contribution's rate of change. Any states that represent a delay come first.

        Parameters
        ----------
        pade_order : int
            The order of the Padé approximation of a delay, which python-control cannot hold exactly.

        Returns
        -------
        control.StateSpace
        """
        import control

        pade_order, parts = whole(pade_order, "pade_order", 134), []  # Higher orders overflow.
        for gain, constants, delay in map(self._lags, self._channels):
            slow, fast = (*constants, 0.0)[:2]
            # A lag or delay a millionth of the main one would only spoil the matrices' conditioning.
            if fast > 1e-6 * slow:
                rates = [[0, 1], [-1 / (slow * fast), -1 / slow - 1 / fast]]
                part = control.ss(rates, [[0], [gain / (slow * fast)]], [[1, 0]], 0)
            else:
                part = control.ss(-1 / slow, gain / slow, 1, 0)
            if delay > 1e-6 * slow:
                unit = control.ss(control.tf(*control.pade(1.0, pade_order)))
                part = control.series(control.ss(unit.A / delay, unit.B / delay, unit.C, unit.D), part)
            parts.append(part)
        whole_plant, total = control.append(*parts), np.ones((1, len(parts)))
        # python-control does not allow a full stop in a signal's name.
        *inputs, output = (str(name).replace(".", "_") for name in (*self._inputs, self.observed.name))
        matrices = whole_plant.A, whole_plant.B, total @ whole_plant.C, total @ whole_plant.D
        return control.ss(*matrices, dt=0, inputs=inputs, outputs=[output])

    def plot(self, *, level: float = 0.95) -> "Figure":
        """Draw the data, the model with its intervals at this ``level``, the residuals and the inputs."""
        from wwtp.identify._fit_plots import plot_fit

        inputs = [(self._inputs[channel.name], channel.steps.before) for channel in self._channels]
        return plot_fit(self.observed, self.residuals, self.predict(level=level), level, inputs=inputs)
