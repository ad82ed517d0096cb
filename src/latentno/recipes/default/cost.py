"""What a prediction costs, in multiply-adds. A count repeats exactly, and a timing would not."""

import math

import sympy

from latentno.discretisation.spectral.galerkin import Galerkin
from latentno.problem.symbols import jets
from latentno.recipes.default.designs import Design

# An operation on each entry of an array takes as long as so many multiply-adds in a product.
_ELEMENTWISE = 6
# What each coefficient costs for being handed from one window to the next.
_OPENING = 200
# The times that are asked for: between a single one and a trajectory.
_TIMES = 4


class Cost:
    """For the models of one problem on one set of modes."""

    def __init__(self, galerkin: Galerkin) -> None:
        problem, modes = galerkin.problem, math.prod(galerkin.sizes)
        self._values, self._sweep = len(galerkin.states) * modes, modes * sum(galerkin.sizes)
        points = math.prod(galerkin.grid().shape)
        terms = sympy.Tuple(*(term.expression for term in galerkin.grid_terms))
        transforms = len(terms) + sum(jet.name in problem.unknowns for jet in jets(terms))
        # Of one evaluation of the equations.
        self._rates = (
            transforms * (modes + points) / 2 * sum(galerkin.sizes)
            + _ELEMENTWISE * sympy.count_ops(terms) * points
            + _ELEMENTWISE * len(galerkin.linear_terms) * modes
        )
        self._sensors = sum(math.prod(field.points) for field in problem.inputs.values())
        grid = math.prod(len(problem.grid[axis]) for axis in problem.space)
        self._shared = (self._sensors + _TIMES * grid) * (_ELEMENTWISE + max(galerkin.sizes))

    def __call__(self, design: Design, features: int) -> float:
        """For networks that see so many `features`."""
        windows, stages, probes = design.rung.layout
        latent, terms, width, depth = design.networks
        products = latent * terms
        encoder = features * (self._values if windows > 1 else min(self._sensors, self._values))
        branch = features * width + (features + width) * products
        decoder = (latent + (depth - 1) * width + 4 * _ELEMENTWISE * depth) * width
        decoder += _ELEMENTWISE * products + (width + latent) * self._values
        gated = _ELEMENTWISE * self._values * (4 + probes)
        each_window = encoder + branch + stages * probes * (self._rates + 2 * gated)
        each_window += _OPENING * self._values * (windows > 1)
        return self._shared + windows * each_window + (_TIMES + windows - 1) * (decoder + gated)
