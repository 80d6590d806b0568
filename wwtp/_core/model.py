"""A plant, written once as symbolic equations."""

import copy
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import sympy as sp

from wwtp._compiled.codegen import check_compilable, on_reals
from wwtp._compiled.derivatives import derivatives
from wwtp._core.errors import WwtpError, finite, non_negative, one_of, positive, unknown_name
from wwtp._core.names import Values, by_name, low_and_high, name_of, names
from wwtp._core.negligible import start_sizes
from wwtp._core.time_units import SECONDS
from wwtp._core.typeset import typeset


def _text(value: Any, _: str) -> str:
    return str(value)


class Model:
    """A plant: dx/dt = f(x, u, p), with named outputs h(x, u, p).

    Jacobians, typeset equations and compiled code are all derived from it. Treat it as read-only:
    its ``with_`` methods return changed copies. Where a mapping describes symbols that are
    declared elsewhere, a key may be the symbol or its name.

    Parameters
    ----------
    rates : mapping
        Each state's symbol, and the expression for its time derivative.
    inputs, parameters : mapping, optional
        Each symbol, and its default value. Inputs may change during a run.
    initial : mapping, optional
        The default initial state. A state that is left out starts at zero.
    outputs : mapping, optional
        Named expressions, linear or not. Rates and later outputs may use them, and a sensor may
        measure them, as it may any state.
    units, descriptions : mapping, optional
        Text for tables and axes.
    bounds : mapping, optional
        ``(low, high)`` for any quantity. None leaves a side open. The bounds of an output cannot be
        enforced, so a run warns if the output leaves them.
    time : Symbol, optional
        The symbol for time in the equations. It becomes an input that every run fills in: with the run's
        times if they are numbers, or else with the time since midnight on the day of the first time stamp.
    local_clock : bool, optional
        Let ``time`` follow the local clock when summer time begins or ends, as people's habits do. This
        matters only for time stamps with a time zone.
    time_unit : {"s", "min", "h", "d"}, optional
        Needed for data with time stamps.
    name : str, optional
        A title for the typeset model.
    initial_sd : mapping, optional
        The standard deviation of each initial value: by default a quarter of its size, or 1 if it is zero.
        A value below 10⁻⁶ counts as zero if it is under a millionth of the other terms in every equation. For
        a state that starts at zero, this is also the scale against which integration errors are measured.
    process_sd : mapping, optional
        Observers' default process noise, per square root of the time unit. Zero if left out.
    measurement_sd : mapping, optional
        The standard deviation of a typical sensor's noise, for commands and tests that are given none.
    uncertain : list of str, optional
        Parameters that differ from site to site. The soft sensor fits them unless told otherwise.
    parameter_sd : mapping, optional
        Each parameter's prior standard deviation, in its unit. The soft sensor fits an ``uncertain``
        parameter under this prior, and includes the uncertainty of any other in its bands. The prior is
        normal if the parameter's bounds let it change sign, and log-normal otherwise.
    sensor_lag : mapping, optional
        The time constant of a typical probe. The soft sensor then tunes its lag and correlated noise.
    trend_time : mapping, optional
        States that drift smoothly, and each trend's correlation time. The soft sensor tunes the trend's size.
    fixed_noise : list of str, optional
        States and sensors whose noise levels are part of the design. The soft sensor neither tunes nor
        adapts them unless told to.
    targets : list of str, optional
        The states and outputs that the model is meant to estimate; by default, all states. The soft sensor's
        verdict gives the value and the status of each one that no probe measures.
    plausible : mapping, optional
        ``(low, high)`` for any quantity. Unlike a bound, this range restricts nothing: the soft sensor warns
        if an estimate, a fitted value or a logged input lies outside it.

    Attributes
    ----------
    states : tuple of str
    rates, outputs : dict
        Expressions by name, in states, inputs and parameters alone.
    symbols : dict
        Every SymPy symbol by name.
    inputs, parameters, initial, units, descriptions, bounds, initial_sd, process_sd, measurement_sd : dict
        As given, by name.
    parameter_sd, sensor_lag, trend_time, plausible : dict
        As given, by name.
    time : str or None
        The name of the input that is the time.
    unknowns : tuple of str
        The states added by `with_unknown`.

    Examples
    --------
    >>> import sympy as sp
    >>> x, u, k = sp.symbols("x u k")
    >>> tank = Model(rates={x: -k * x + u}, inputs={u: 1.0}, parameters={k: 0.5}, initial={x: 0.0})
    >>> tank.jacobian()
    Matrix([[-k]])
    """

    # For a model that was pickled before it had these.
    time: str | None = None
    local_clock = False
    parameter_sd: Mapping[str, float] = {}
    sensor_lag: Mapping[str, float] = {}
    trend_time: Mapping[str, float] = {}
    fixed_noise: tuple[str, ...] = ()
    targets: tuple[str, ...] = ()
    plausible: Mapping[str, tuple[float, float]] = {}
    _watched_outputs: tuple[str, ...] = ()

    def __init__(
        self,
        rates: Values,
        inputs: Values | None = None,
        parameters: Values | None = None,
        initial: Values | None = None,
        *,
        outputs: Values | None = None,
        units: Values | None = None,
        descriptions: Values | None = None,
        bounds: Values | None = None,
        time: sp.Symbol | str | None = None,
        local_clock: bool = False,
        time_unit: str | None = None,
        name: str = "",
        initial_sd: Values | None = None,
        process_sd: Values | None = None,
        measurement_sd: Values | None = None,
        uncertain: Iterable[Any] = (),
        parameter_sd: Values | None = None,
        sensor_lag: Values | None = None,
        trend_time: Values | None = None,
        fixed_noise: Iterable[Any] = (),
        targets: Iterable[Any] = (),
        plausible: Values | None = None,
    ) -> None:
        self.name, self.local_clock = str(name), bool(local_clock)
        self.time_unit = None if time_unit is None else one_of(time_unit, SECONDS, "time unit")
        self.symbols: dict[str, sp.Symbol] = {}
        self.states = self._declare(rates, "rates")
        if not self.states:
            raise WwtpError("The model has no state. Give rates={symbol: expression, ...}.")
        self.inputs: dict[str, float] = by_name(inputs, self._declare(inputs, "inputs"), "input", "inputs")
        if time is not None:
            (self.time,) = self._declare({time: 0.0}, "time")
            self.inputs[self.time] = 0.0
        self.parameters: dict[str, float] = by_name(
            parameters, self._declare(parameters, "parameters"), "parameter", "parameters"
        )
        self._written_outputs = by_name(
            outputs, self._declare(outputs, "outputs"), "output", "outputs", self._equation
        )
        self._written_rates = by_name(rates, self.states, "state", "rates", self._equation)
        self._expand_outputs()
        self.initial: dict[str, float] = dict.fromkeys(self.states, 0.0) | by_name(
            initial, self.states, "state", "initial"
        )
        self.units: dict[str, str] = by_name(units, self.symbols, "name", "units", _text)
        self.descriptions: dict[str, str] = by_name(descriptions, self.symbols, "name", "descriptions", _text)
        self.bounds: dict[str, tuple[float, float]] = by_name(
            bounds, self.symbols, "name", "bounds", low_and_high
        )
        self._watched_outputs = tuple(name for name in self.outputs if name in self.bounds)
        self.initial_sd: dict[str, float] = {
            state: size / 4 or 1.0 for state, size in start_sizes(self, self.initial).items()
        } | by_name(initial_sd, self.states, "state", "initial_sd", non_negative)
        self.process_sd: dict[str, float] = by_name(
            process_sd, self.states, "state", "process_sd", non_negative
        )
        measurable = [*self.states, *self.outputs]
        self.measurement_sd: dict[str, float] = by_name(
            measurement_sd, measurable, "state or output", "measurement_sd", positive
        )
        self.parameter_sd = by_name(parameter_sd, self.parameters, "parameter", "parameter_sd", positive)
        self.sensor_lag = by_name(sensor_lag, measurable, "state or output", "sensor_lag", positive)
        self.trend_time = by_name(trend_time, self.states, "state", "trend_time", positive)
        self.fixed_noise = tuple(one_of(name, measurable, "state or output") for name in names(fixed_noise))
        self.targets = tuple(one_of(name, measurable, "state or output") for name in names(targets))
        self.plausible = by_name(plausible, self.symbols, "name", "plausible", low_and_high)
        self.uncertain = tuple(one_of(name, self.parameters, "parameter") for name in names(uncertain))
        self.unknowns: tuple[str, ...] = ()
        check_bounds(self, self.initial | self.inputs | self.parameters)

    def _declare(self, group: Values | None, what: str) -> tuple[str, ...]:
        if group is not None and not hasattr(group, "items"):
            raise WwtpError(f"{what} is {group!r}. Give a mapping from SymPy symbols.")
        keys = [] if group is None else [key for key, _ in group.items()]
        for key in keys:
            if not isinstance(key, sp.Symbol | str):
                raise WwtpError(f"The key {key!r} of {what} is not a symbol. Make it with sympy.Symbol.")
            if name_of(key) in self.symbols:
                raise WwtpError(f"{name_of(key)!r} is declared twice. Give each quantity its own name.")
            self.symbols[name_of(key)] = sp.Symbol(key) if isinstance(key, str) else key
        return tuple(name_of(key) for key in keys)

    def _equation(self, value: Any, what: str) -> sp.Expr:
        expression = compilable(value, what)
        used = sorted(expression.free_symbols, key=name_of)
        for symbol in used:
            if symbol.name not in self.symbols:
                raise WwtpError(
                    f"{what} uses the undeclared symbol {symbol.name!r}. If it is the time, give "
                    f"Model(..., time={symbol.name!r}). Otherwise declare it in inputs or parameters, "
                    f"or correct its spelling. {unknown_name(symbol.name, self.symbols, 'name')}"
                )
        # A name is one quantity, even if two of its symbols differ in their assumptions.
        return expression.xreplace({s: self.symbols[s.name] for s in used if s != self.symbols[s.name]})

    def _expand_outputs(self) -> None:
        expanded: dict[sp.Symbol, sp.Expr] = {}
        for name, expression in self._written_outputs.items():
            for symbol in expression.free_symbols - expanded.keys():
                if symbol.name in self._written_outputs:
                    raise WwtpError(
                        f"The output {name!r} uses {symbol.name!r} before it is defined. "
                        "List each output after those it uses."
                    )
            expanded[self.symbols[name]] = expression.xreplace(expanded)
        self.outputs: dict[str, sp.Expr] = {symbol.name: value for symbol, value in expanded.items()}
        self.rates: dict[str, sp.Expr] = {
            name: rate.xreplace(expanded) for name, rate in self._written_rates.items()
        }

    def jacobian(self, of: Iterable[str] | None = None, by: Iterable[str] | None = None) -> sp.Matrix:
        """The symbolic Jacobian.

        Parameters
        ----------
        of : list of str, optional
            Measured states or outputs, one per row. By default the rows are the rates.
        by : list of str, optional
            States, inputs or parameters, one per column. By default the states.
        """
        rows = self.rates.values() if of is None else measured_expressions(self, of)
        known = [*self.states, *self.inputs, *self.parameters]
        columns = self.states if by is None else [one_of(name, known, "name") for name in names(by)]
        return derivatives(rows, [self.symbols[name] for name in columns])

    def with_values(self, /, **values: float) -> "Model":
        """A copy with other parameters, default inputs or initial states.

        Nothing is recompiled, and the default standard deviations are unchanged, except that a log-normal
        prior keeps its relative size.
        """
        given = by_name(values, [*self.parameters, *self.inputs, *self.states], "parameter", "value")
        if self.time in given:
            raise WwtpError(f"{self.time!r} is the time, and has no default. Give it among a run's inputs.")
        check_bounds(self, given)
        changed = copy.copy(self)
        changed.parameters, changed.inputs, changed.initial = (
            {name: given.get(name, value) for name, value in group.items()}
            for group in (self.parameters, self.inputs, self.initial)
        )
        changed.parameter_sd = {
            name: sd * given[name] / self.parameters[name] if name in given and keeps_sign(self, name) else sd
            for name, sd in self.parameter_sd.items()
        }
        return changed

    def with_input(self, *parameters: str) -> "Model":
        """A copy in which these parameters are inputs, so that they may change during a run."""
        chosen = [one_of(name, self.parameters, "parameter") for name in names(parameters)]
        changed = copy.copy(self)
        changed.inputs = self.inputs | {name: self.parameters[name] for name in chosen}
        changed.parameters = {name: value for name, value in self.parameters.items() if name not in chosen}
        changed.uncertain = tuple(name for name in self.uncertain if name not in chosen)
        changed.parameter_sd = {name: sd for name, sd in self.parameter_sd.items() if name not in chosen}
        return changed

    def with_unknown(self, *unknowns: str) -> "Model":
        """A copy in which these parameters, inputs or outputs are random-walk states.

        Each starts at its current value. Its standard deviation is its ``parameter_sd``, or else a quarter of
        that value. Its default process noise is 0.2 % of the value per square root of the time unit; set your
        own in the observer.
        """
        known = [name for name in (*self.parameters, *self.inputs, *self.outputs) if name != self.time]
        chosen = dict.fromkeys(one_of(name_of(name), known, "parameter") for name in unknowns)
        values = self.initial | self.inputs | self.parameters
        numbers = {self.symbols[name]: sp.Float(value) for name, value in values.items()}
        start = {n: values[n] if n in values else self.outputs[n].xreplace(numbers) for n in chosen}

        def kept(group: Mapping[str, Any]) -> dict[sp.Symbol, Any]:
            return {self.symbols[name]: value for name, value in group.items() if name not in chosen}

        joint = Model(
            kept(self._written_rates) | {self.symbols[name]: 0 for name in chosen},
            kept(self.inputs),
            kept(self.parameters),
            self.initial | start,
            outputs=kept(self._written_outputs),
            units=self.units,
            descriptions=self.descriptions,
            bounds=self.bounds,
            local_clock=self.local_clock,
            time_unit=self.time_unit,
            name=self.name,
            initial_sd=self.initial_sd | {n: sd for n, sd in self.parameter_sd.items() if n in chosen},
            process_sd=self.process_sd,
            measurement_sd=self.measurement_sd,
            uncertain=[name for name in self.uncertain if name not in chosen],
            parameter_sd={name: sd for name, sd in kept(self.parameter_sd).items() if sd},
            sensor_lag=self.sensor_lag,
            trend_time=self.trend_time,
            fixed_noise=self.fixed_noise,
            targets=dict.fromkeys([*self.targets, *chosen]) if self.targets else (),
            plausible=self.plausible,
        )
        sizes = start_sizes(joint, joint.initial)
        joint.process_sd |= {name: 0.002 * (sizes[name] or 1.0) for name in chosen}
        joint._watched_outputs = tuple(name for name in self._watched_outputs if name not in chosen)
        joint.unknowns, joint.time = (*self.unknowns, *chosen), self.time
        return joint

    def __repr__(self) -> str:
        return f"Model({self.name!r}, states={list(self.states)}, inputs={list(self.inputs)})"

    def _repr_latex_(self) -> str:
        factor_order = (*self.parameters, *self.inputs, *self.outputs, *self.states)
        return typeset(self._written_rates, self._written_outputs, [self.symbols[n] for n in factor_order])


def keeps_sign(plant: Model, parameter: str) -> bool:
    low, high = plant.bounds.get(parameter, (-math.inf, math.inf))
    return plant.parameters[parameter] != 0 and not low < 0 < high


def check_model(plant: object) -> None:
    if not isinstance(plant, Model):
        remedy = "Call it to get its model." if callable(plant) else "Give a wwtp.Model."
        raise WwtpError(f"The plant is a {type(plant).__name__}. {remedy}")


def check_time_invariant(plant: Model) -> None:
    if plant.time is not None:
        raise WwtpError(
            "This method needs equations that do not change with time. "
            f"Make each term that contains {plant.time!r} an input, or use ekf."
        )


def by_role(
    plant: Model, values: Values | None, role: str, what: str, check: Callable[[Any, str], Any] = finite
) -> dict[str, Any]:
    """As `by_name`, for the plant's states or inputs, saying so if a name has another role."""
    known = plant.states if role == "state" else plant.inputs
    for name in names(values.keys()) if values is not None and hasattr(values, "keys") else ():
        if name in plant.parameters:
            change = "with_unknown" if role == "state" else "with_input"
            raise WwtpError(
                f"Unknown {role} {name!r}: it is a parameter. Set it with plant.with_values, "
                f"or change its role with plant.{change}({name!r})."
            )
        if name in plant.symbols and name not in known:
            raise WwtpError(
                f"Unknown {role} {name!r}: it has another role in the model. "
                f"Give {what} only {role}s: {', '.join(known) or 'there are none'}."
            )
    return by_name(values, known, role, what, check)


def measured_expressions(plant: Model, measured: Iterable[Any] | str) -> list[sp.Expr]:
    measurable = {name: plant.symbols[name] for name in plant.states} | plant.outputs
    return [measurable[one_of(name, measurable, "state or output")] for name in names(measured)]


def check_bounds(plant: Model, values: Mapping[str, float]) -> None:
    for name, value in values.items():
        low, high = plant.bounds.get(name, (-math.inf, math.inf))
        if not low <= value <= high:
            raise WwtpError(
                f"{name} = {value:g} is outside its bounds [{low:g}, {high:g}]. "
                "Check its sign and unit, or widen the model's bounds."
            )


def compilable(value: Any, what: str) -> sp.Expr:
    try:
        expression = sp.sympify(value, strict=True)  # Strict, because parsing text would run it.
    except sp.SympifyError:
        expression = None
    if not isinstance(expression, sp.Expr) or expression.is_Matrix:
        raise WwtpError(f"{what} is {value!r}. Give a SymPy expression or a number.")
    expression = on_reals(expression)
    check_compilable(expression, what)
    return expression
