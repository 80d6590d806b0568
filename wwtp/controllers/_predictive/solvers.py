"""CasADi's solvers on a programme that is solved again at each sample.

Sequential quadratic programming (SQP) is the fastest while the last solution is nearly right. When it is not,
SQP is slow and may head for a saddle point, so the interior-point solver IPOPT takes over.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from wwtp._arrays import Array
from wwtp._optimisation.in_place import InPlace

_TOLERANCE = 1e-7
_FEW_ITERATIONS, _FEW_ACTIVE_SET_CHANGES = 4, 10
_FEW_VARIABLES = 50  # in one step. With more, SQP's factorisation is slower than IPOPT's.


class Bounds(NamedTuple):
    """The bounds on one step's variables, and the lower bound on its constraints, whose upper one is zero."""

    low: Array
    high: Array
    constraints: Array


def build_solvers(
    programme: dict[str, ca.SX], costs: ca.SX, horizon: int, max_iterations: int
) -> dict[str, ca.Function]:
    """The solvers, and the function ``size``: the largest slope or curvature of the ``costs``."""
    shared = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
    quadratic = {
        **dict.fromkeys(["print_header", "print_iter", "print_info", "error_on_fail"], False),
        "max_iter": _FEW_ACTIVE_SET_CHANGES,
        "min_lam": _TOLERANCE,  # IPOPT leaves small multipliers on the limits that are not active.
    }
    sqp = {
        **dict.fromkeys(["print_header", "print_iteration", "print_status"], False),
        **dict.fromkeys(["tol_pr", "tol_du"], _TOLERANCE),
        "qpsol": "qrqp",
        "qpsol_options": quadratic,
        "min_iter": 1,
        "max_iter": min(max_iterations, _FEW_ITERATIONS),
    }
    ipopt = {
        "print_level": 0,
        "sb": "yes",
        "max_iter": max_iterations,
        "tol": _TOLERANCE / 10,
        "warm_start_init_point": "yes",
        "bound_relax_factor": 0,  # A cost such as u^1.5 has no value beyond a limit of zero.
        "mu_strategy": "adaptive",
        # The programme is already scaled, so the linear solver can skip these steps.
        **dict.fromkeys(["mumps_permuting_scaling", "mumps_scaling"], 0),
        "min_refinement_steps": 0,
        "mumps_mem_percent": 100,
    }
    curvatures, slopes = ca.hessian(costs, programme["x"])
    changes = ca.fabs(ca.vertcat(slopes, ca.diag(curvatures)))
    largest = ca.mmax(ca.if_else(changes < np.inf, changes, 0))
    # It is taken a little way off, because both may vanish at a minimum.
    largest = ca.substitute(largest, programme["x"], 1.01 * programme["x"] + 1e-4)
    solvers = {
        "size": ca.Function("size", [programme["x"], programme["p"]], [ca.if_else(largest > 0, largest, 1)]),
        "ipopt": ca.nlpsol("ipopt", "ipopt", programme, shared | {"ipopt": ipopt}),
    }
    if programme["x"].numel() <= _FEW_VARIABLES * horizon:
        solvers["sqp"] = ca.nlpsol("sqp", "sqpmethod", programme, shared | sqp)
    return solvers


class Solver:
    """It keeps the last solution, with a row for each step. A solve that fails leaves that as it was."""

    def __init__(self, functions: dict[str, ca.Function], bounds: Bounds, horizon: int) -> None:
        low, high, least = (np.tile(each, (horizon, 1)) for each in bounds)
        # Each holds the variables, and the multipliers of their bounds and of the constraints.
        self._last, self._start, self._found = (
            [np.zeros_like(a) for a in (low, low, least)] for _ in range(3)
        )
        self._known, self._easy, self.status = np.zeros(functions["ipopt"].numel_in("p")), False, ""
        arguments = self._start[0], self._known, low, high, least, np.zeros_like(least), *self._start[1:]
        results = self._found[0], np.zeros(1), np.zeros_like(least), *self._found[1:]
        self._calls = {
            name: InPlace(each, arguments, results) for name, each in functions.items() if name != "size"
        }
        self._size = np.ones(1)
        self._find_size = InPlace(functions["size"], arguments[:2], [self._size])

    @property
    def variables(self) -> Array:
        return self._last[0]

    def solve_from(self, guess: Array, known: Array) -> bool:
        """Start every step at the same ``guess``."""
        self._start[0][:], self._start[1][:], self._start[2][:] = guess, 0, 0
        self._prepare(known)
        solved, self._easy = self._run("ipopt"), True
        return solved

    def solve_next(self, known: Array) -> bool:
        """Move the last solution one step on, with its last step repeated, and start from there."""
        for start, last in zip(self._start, self._last, strict=True):
            last[:-1] = last[1:]
            start[:] = last
        self._prepare(known)
        return (self._easy and "sqp" in self._calls and self._run("sqp")) or self._run("ipopt")

    def _prepare(self, known: Array) -> None:
        """Scale the objective by its present size, and the multipliers with it."""
        self._known[:-1] = known
        self._find_size.succeeds()
        for multipliers in self._start[1:]:
            multipliers *= self._known[-1] / self._size
        self._known[-1:] = self._size

    def _run(self, name: str) -> bool:
        call = self._calls[name]
        if solved := call.succeeds():
            for last, found in zip(self._last, self._found, strict=True):
                last[:] = found
        self.status = call.report.get("return_status", "").replace("_", " ").lower()
        self._easy = solved and call.report["iter_count"] <= _FEW_ITERATIONS + 1
        return solved
