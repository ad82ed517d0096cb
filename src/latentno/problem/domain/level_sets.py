"""Recognising planes, circles, spheres and cylinders in the places where an expression is zero."""

import itertools
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import sympy

from latentno.problem.domain.cells import Floats
from latentno.problem.domain.numbers import Values, evaluate
from latentno.problem.domain.surfaces import Plane, Round, Surface
from latentno.problem.functions import absolute, maximum

_COORDINATES = sympy.symbols("x y z")
_MOST_BRANCHES = 32
_EXACT = 1e-10


def level_surfaces(level: sympy.Expr, values: Values, bounds: Floats) -> list[Surface]:
    """Surfaces that hold the zeros of `level`, as far as they are of a kind that can be meshed."""
    return [surface for own in _branches(level) for surface in _quadric(own, values, bounds)]


@lru_cache(256)
def _branches(level: sympy.Expr) -> list[sympy.Expr]:
    return [_without_root(own) for own in itertools.islice(_smooth_pieces(level), _MOST_BRANCHES)]


def _smooth_pieces(level: sympy.Expr) -> Iterator[sympy.Expr]:
    """The level with each |a| replaced by ±a, and each max(a, b) by a or b."""
    kinks = (
        part for part in sympy.preorder_traversal(level) if isinstance(part, absolute | maximum)
    )
    kink = next((part for part in kinks if part.has(*_COORDINATES)), None)
    if kink is None:
        yield level
        return
    for choice in kink.args if isinstance(kink, maximum) else (kink.args[0], -kink.args[0]):
        yield from _smooth_pieces(level.xreplace({kink: choice}))


def _without_root(level: sympy.Expr) -> sympy.Expr:
    """√p = c as p = c², and atan2(b, a) = c as b cos c = a sin c."""
    rest, term = level.as_independent(*_COORDINATES, as_Add=True)
    factor, core = term.as_independent(*_COORDINATES, as_Add=False)
    if core.is_Pow and core.exp in (sympy.S.Half, sympy.Float(0.5)):
        return core.base - (rest / factor) ** 2
    if isinstance(core, sympy.atan2):
        return core.args[0] * sympy.cos(rest / factor) + core.args[1] * sympy.sin(rest / factor)
    return level


def _quadric(level: sympy.Expr, values: Values, bounds: Floats) -> list[Surface]:
    """Fit uᵀAu + b·u + c, in coordinates u of the unit ball around the box, and name its zeros."""
    dimension, middle, size = len(bounds), bounds.mean(axis=1), np.ptp(bounds, axis=1).max()
    u = np.random.default_rng(0).uniform(-1, 1, (40, dimension))
    sampled = evaluate(level, values, middle + size * u)
    if not np.isfinite(sampled).all() or not np.ptp(sampled):
        return []
    sampled = sampled / np.ptp(sampled)
    terms = np.column_stack([np.ones(len(u)), u, (u[:, None] * u[:, :, None]).reshape(len(u), -1)])
    fit = np.linalg.lstsq(terms, sampled, rcond=1e-10)[0]
    if np.abs(terms @ fit - sampled).max() > _EXACT:
        return []
    fit[1:][np.abs(fit[1:]) < _EXACT] = 0
    c, b, square = fit[0], fit[1 : dimension + 1], fit[dimension + 1 :].reshape(dimension, -1)
    if not square.any():
        return [Plane(bounds, middle - size * c * b / (b @ b), b / np.linalg.norm(b))]
    centre = -np.linalg.pinv(square, _EXACT) @ b / 2
    depth = -(c + b @ centre / 2)
    if np.abs(2 * square @ centre + b).max() > _EXACT or abs(depth) < _EXACT**1.3:
        return []
    curvatures, directions = np.linalg.eigh(square / depth)
    flat = np.abs(curvatures) < _EXACT * np.abs(curvatures).max()
    if (curvatures[~flat] < 0).any():
        return []
    centre, inverse_radii = middle + size * centre, np.sqrt(curvatures * ~flat) / size
    if (~flat).sum() == 1:
        normal = directions[:, -1]
        return [
            Plane(bounds, centre + side * normal / inverse_radii[-1], normal) for side in (-1, 1)
        ]
    if (~flat).sum() == 3 and np.ptp(inverse_radii) > 1e-8 * inverse_radii[0]:
        return []
    axis = directions @ flat
    axis = size * axis * np.sign(axis @ [0.91, 0.37, 0.19][:dimension])
    return [Round(bounds, centre, directions * inverse_radii @ directions.T, axis)]
