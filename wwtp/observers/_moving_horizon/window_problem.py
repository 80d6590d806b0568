"""The least-squares problem of one window, by multiple shooting.

Each node j of the window has a state xⱼ, and a noise wⱼ in standard deviations. The problem is to

    minimise    Σ ½ |wⱼ|² + Σ ρ(Wⱼ (yⱼ − h(xⱼ)))
    subject to  x₀ = prior + G₀ w₀,  xⱼ = Fⱼ(xⱼ₋₁) + Gⱼ wⱼ  and the bounds.

Gⱼ is a square root of a covariance. No covariance of the states is inverted, so any of them may be singular.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from wwtp._core.model import Model, measured_expressions
from wwtp._optimisation.translation import import_casadi, translate
from wwtp.observers._moving_horizon.transition import transition

_OPTIONS = {
    **dict.fromkeys(["print_header", "print_iteration", "print_status", "print_time"], False),
    **dict.fromkeys(["show_eval_warnings", "calc_lam_p"], False),
    "no_nlp_grad": True,
    "tol_pr": 1e-4,  # Both tolerances are in standard deviations.
    "tol_du": 1e-3,
    "beta": 0.4,
    "min_iter": 1,  # On a linear plant, one step is exact.
}
_QRQP = dict.fromkeys(["print_header", "print_iter", "print_info", "error_on_fail"], False)
_PIQP = {"qpsol": "piqp", "qpsol_options": {"error_on_fail": False, "piqp": {"max_iter": 50}}}
_BFGS = {"hessian_approximation": "limited-memory", "lbfgs_memory": 100}
# Each attempt is made only if the one before it fails.
_ATTEMPTS = [
    # Full Gauss-Newton steps with an active-set method are fastest.
    {"max_iter": 20, "max_iter_ls": 0, "qpsol": "qrqp", "qpsol_options": _QRQP},
    # A line search tames a poor guess, and an interior-point method copes with degenerate bounds.
    {"max_iter": 30, "max_iter_ls": 15, "c1": 0.2, **_PIQP},
    # BFGS learns the curvature that Gauss-Newton omits, which matters if the residuals are large.
    {"max_iter": 100, "max_iter_ls": 4, **_BFGS, **_PIQP},
]
_MOST_FOR_BFGS = 400  # Its Hessian is dense, so it is too slow for more unknowns.


class WindowProblem(NamedTuple):
    """The layout of a window's data, and CasADi functions of the unknowns and of those data.

    For each node, the unknowns are the change of x from its ``guess`` in units of its ``scale``, and then w.
    """

    layout: np.dtype
    predict: Any  # F of the last interval, which takes only the data.
    solvers: list[Any]
    kalman: Any  # The mean and covariance that node 0 predicts for node 1, and the last node's covariance.


@functools.lru_cache(maxsize=16)
def problem(plant: Model, measured: tuple[str, ...], horizon: int) -> WindowProblem:
    ca, n, m, count = import_casadi("mhe"), len(plant.states), len(measured), len(plant.inputs)
    # Matrices are stored by columns. The second line describes the interval that ends at the node.
    sizes = {"filled": 1, "guess": n, "scale": n, "inputs": count, "readings": m, "whitening": m * m}
    sizes |= {"root": n * n, "stiff": 1, "held": count, "slope": count, "span": 1}
    common = {"prior": n, "parameters": len(plant.parameters), "threshold": 1}
    layout = np.dtype([*_fields(common), ("nodes", _fields(sizes), horizon + 1)])
    prior, parameters, threshold = (ca.SX.sym(*each) for each in common.items())
    nodes = {name: ca.SX.sym(name, size, horizon + 1) for name, size in sizes.items()}
    data = ca.veccat(prior, parameters, threshold, ca.vertcat(*nodes.values()))
    change, noise = ca.SX.sym("change", n, horizon + 1), ca.SX.sym("noise", n, horizon + 1)
    unknowns, x = ca.vec(ca.vertcat(change, noise)), nodes["guess"] + nodes["scale"] * change
    ends, phis = ca.SX.sym("ends", n, horizon), ca.SX.sym("phis", n, n * horizon)
    sensors = _with_jacobian(plant, dict(zip(measured, measured_expressions(plant, measured), strict=True)))
    margins = _with_jacobian(plant, _margins(plant))

    cost, gradients, hessians, constraints, linearised, forecasts = ca.sumsqr(noise) / 2, [], [], [], [], []
    # Node 0 follows from nothing but its prior.
    end, phi, previous, mean, p = prior, ca.SX(n, n), ca.SX(n, 1), ca.SX(n, 1), ca.SX(n, n)
    for j in range(horizon + 1):
        node = {name: values[:, j] for name, values in nodes.items()}
        scale, root, known = node["scale"], node["root"].reshape((n, n)), (node["inputs"], parameters)
        if j:
            end, phi, previous = ends[:, j - 1], phis[:, n * (j - 1) : n * j], x[:, j - 1]
        expected, c = sensors(x[:, j], *known)
        loss, residual, c = _misfit(node, expected, c, threshold)
        cost, scaled = cost + loss, c @ ca.diag(scale)
        gradients += [-scaled.T @ residual, noise[:, j]]
        hessians += [scaled.T @ scaled, ca.SX.eye(n)]  # Gauss-Newton

        defect, spread = (
            x[:, j] - end - root @ noise[:, j],
            ca.fabs(margins(node["guess"], *known)[1]) @ scale,
        )
        room = margins(x[:, j], *known)[0] / ca.if_else(spread > 0, spread, 1)
        room = ca.if_else(node["filled"], room, 1)
        constraints += [defect / scale, room]
        linearised += [(defect - phi @ previous) / scale, room]

        # The Kalman filter of the plant as linearised along the window's states.
        forecasts.append((end + phi @ (mean - previous), phi @ p @ phi.T + root @ root.T))
        mean, p = _corrected(*forecasts[-1], x[:, j], residual, c)

    v, given, step = ca.MX.sym("v", unknowns.numel()), ca.MX.sym("given", data.numel()), transition(plant)
    stiff, *intervals = (nodes[name][:, 1:] for name in ("stiff", "scale", "held", "slope", "span"))
    starts = ca.Function("starts", [unknowns, data], [stiff, x[:, :-1], *intervals, parameters])
    predict = ca.Function("predict", [given], [step(*(each[:, -1] for each in starts(0, given)))[0]])
    point = [v, given, *step.map(horizon)(*starts(v, given))]

    def integrated(*expressions: Any) -> list[Any]:
        return ca.Function("window", [unknowns, data, ends, phis], expressions).call(point)

    g, jacobian = ca.vertcat(*constraints), ca.jacobian(ca.vertcat(*linearised), unknowns)
    first = integrated(cost, ca.densify(ca.vertcat(*gradients)), g, jacobian)
    multipliers = ca.SX.sym("of_cost"), ca.SX.sym("of_constraints", g.numel())
    options = _OPTIONS | {
        "jac_fg": ca.Function("nlp_jac_fg", [v, given], first),
        "hess_lag": ca.Function("nlp_hess_l", [unknowns, data, *multipliers], [ca.diagcat(*hessians)]),
    }
    nlp = dict(zip("xpfg", [v, given, *integrated(cost, g)], strict=True))
    attempts = _ATTEMPTS if v.numel() <= _MOST_FOR_BFGS else _ATTEMPTS[:-1]
    solvers = [ca.nlpsol("mhe", "sqpmethod", nlp, options | each) for each in attempts]
    kalman = ca.Function("kalman", [v, given], integrated(*map(ca.densify, (*forecasts[1], p))))
    return WindowProblem(layout, predict, solvers, kalman)


def _fields(sizes: dict[str, int]) -> list[Any]:
    return [(name, float, (size,)) for name, size in sizes.items()]


def _margins(plant: Model) -> dict[str, sp.Expr]:
    """How far each output lies within each of its bounds."""
    return {
        f"{name}, with the bound {bound:g},": sign * (plant.outputs[name] - bound)
        for name in plant._watched_outputs
        for sign, bound in zip((1, -1), plant.bounds[name], strict=True)
        if math.isfinite(bound)
    }


def _with_jacobian(plant: Model, expressions: dict[str, sp.Expr]) -> Any:
    """(x, u, p) → (h, ∂h/∂x)."""
    ca, equations = import_casadi("mhe"), {f"The output {name}": each for name, each in expressions.items()}
    h = translate("h", equations, {"x": plant.states, "u": plant.inputs, "p": plant.parameters})
    point = h.sx_in()
    return ca.Function("h", point, [h(*point), ca.jacobian(h(*point), point[0])])


def _misfit(node: dict[str, Any], expected: Any, c: Any, threshold: Any) -> tuple[Any, Any, Any]:
    """Huber's loss of a row, and the residuals and ∂h/∂x of the weighted squares with the same gradient."""
    ca, (m, n) = import_casadi("mhe"), c.shape
    whitening = node["whitening"].reshape((m, m))
    read = ca.diag(whitening) != 0  # Zero times the NaN of a sensor that is not read would not be zero.
    residual = whitening @ ca.if_else(read, node["readings"] - expected, 0)
    c = whitening @ ca.if_else(ca.repmat(read, 1, n), c, 0)
    size = ca.fabs(residual)
    clipped, weight = ca.fmin(size, threshold), ca.sqrt(ca.fmin(1, threshold / size))
    return ca.dot(clipped, size - clipped / 2), weight * residual, ca.diag(weight) @ c


def _corrected(mean: Any, p: Any, x: Any, residual: Any, c: Any) -> tuple[Any, Any]:
    """The Kalman correction in Joseph's form, for independent sensors of unit variance, linearised at x."""
    for k in range(c.size1()):
        row = c[k, :]
        cross = p @ row.T
        gain = cross / (row @ cross + 1)
        mean, p = mean + gain * (residual[k] - row @ (mean - x)), p - gain @ cross.T
        p = p - (p @ row.T - gain) @ gain.T
    return mean, (p + p.T) / 2
