"""How finely a problem's data must be sampled before refinement can be trusted.

Two coarse solutions agree perfectly about a source that both of them miss. This looks for fine
ripples; pulses are found from the expressions, in `switches` and `features`.
"""

from collections.abc import Iterator, Mapping

import numpy as np
import sympy
from numpy.typing import NDArray

from latentno.discretisation.spectral.grid import Grid
from latentno.discretisation.spectral.posedness import unstable_modes
from latentno.discretisation.spectral.system import System
from latentno.discretisation.switches import time_features
from latentno.problem.problem import select
from latentno.problem.symbols import coordinate, depends_on

# The points on which data that vary along several axes are looked at.
_POINTS = 2**15
_SAMPLES = 4
_MISSED = 0.1


def needed_modes(system: System, inputs: Mapping[str, NDArray]) -> dict[str, int]:
    """For each axis, time too, the number of modes that catch 90% of all data's variance."""
    problem = system.problem
    inputs = select(inputs, slice(_SAMPLES))
    needed = {"t": 1} | {a: 1 + 3 * unstable_modes(system, inputs, a) for a in problem.space}
    # Steps end on these, so they need not be short elsewhere. Unequal stand-ins cannot cancel.
    abrupt = dict.fromkeys(f.expression for f in time_features(problem, inputs) if not f.across)
    stepped_to = {system.scaled(node): sympy.Float(1 + n / 7) for n, node in enumerate(abrupt)}
    expressions = [
        *(term.expression for terms in system.terms.values() for term in terms),
        *system.initial.values(),
        *(data for boundary in system.boundary.values() for _, _, data in boundary),
    ]
    # A narrow spike holds little of the variance of a sum, so each summand is looked at alone.
    expressions = [part for whole in expressions for part in sympy.Add.make_args(whole)]
    for data in {part for expression in expressions for part in _data(system, expression)}:
        # A coefficient such as 1/x² is singular at an end where the solution is not.
        if data not in expressions:
            power = 1 + any(part.exp.is_negative is True for part in data.atoms(sympy.Pow))
            data *= sympy.Mul(
                *(_taper(a) ** power for a in problem.space if data.has(coordinate(a)))
            )
        over = depends_on(data, problem.over)
        for axis in over:
            fine = max(64, 2048 // 4 ** (len(over) - 1))
            coarse = round((_POINTS / fine) ** (1 / max(len(over) - 1, 1)))
            counts = {a: fine if a == axis else coarse if a in over else 1 for a in problem.axes}
            points = {a: (np.arange(count) + 0.5) / count for a, count in counts.items()}
            probed = data.xreplace(stepped_to) if axis == "t" else data
            with np.errstate(all="ignore"):
                values = Grid(problem, points).evaluator(np, inputs, points["t"][None])(probed)
            values = np.moveaxis(values, 1 + list(problem.axes).index(axis), 0)
            values = values.reshape(len(values), -1)
            needed[axis] = max(needed[axis], _bandwidth(values))
    return needed


def _taper(axis: str) -> sympy.Expr:
    return sympy.sin(sympy.pi * coordinate(axis))


def _data(system: System, expression: sympy.Expr) -> Iterator[sympy.Expr]:
    """The largest parts that do not hold the state."""
    if not system.holds_state(expression):
        yield expression
    elif expression.is_Mul:
        yield sympy.Mul(*(part for part in expression.args if not system.holds_state(part)))
    for part in expression.args:
        if system.holds_state(part) or (system.holds_state(expression) and not expression.is_Mul):
            yield from _data(system, part)


def _bandwidth(values: NDArray) -> int:
    values = np.nan_to_num(values, posinf=0, neginf=0)
    mirrored = np.concatenate([values, values[::-1]])
    power = (np.abs(np.fft.rfft(mirrored, axis=0)) ** 2).sum(1)
    if power[1:].sum() <= 1e-24 * power[0]:
        return 1
    return 2 + int(np.searchsorted(np.cumsum(power[1:]), (1 - _MISSED) * power[1:].sum()))
