"""How a mesh follows its shape inputs."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from latentno.problem.domain.cells import Floats, Indices
from latentno.problem.expressions import Scope, parse_expression
from latentno.problem.symbols import Jet


@dataclass(frozen=True, eq=False)
class Motion:
    """x = X + Σₘ aₘ(inputs) dₘ(X), with `displacements` d as [mode, node, axis].

    The amplitudes are polynomials, aₘ = Σₖ coefficients[m, k] ∏ⱼ sⱼ^powers[k, j], without a
    constant term. Each sⱼ is one of the shape's numbers, less its nominal value and scaled to
    about ±1. It is kept as text, in the `inputs` and `constants`, so that a run can store it.
    """

    displacements: Floats
    inputs: tuple[str, ...]
    constants: Mapping[str, float]
    variables: tuple[str, ...]
    powers: Indices
    coefficients: Floats

    @cached_property
    def amplitudes(self) -> tuple[sympy.Expr, ...]:
        """The aₘ, in the symbols of the scalar inputs. They are zero at the nominal inputs."""
        scope = Scope(constants=self.constants, fields=dict.fromkeys(self.inputs, ""))
        variables = [parse_expression(text, scope) for text in self.variables]
        monomials = [
            sympy.Mul(*(s ** int(power) for s, power in zip(variables, row, strict=True)))
            for row in self.powers
        ]
        return tuple(
            sympy.Add(*(float(c) * term for c, term in zip(row, monomials, strict=True) if c))
            for row in self.coefficients
        )

    def displacement(self, values: Mapping[str, float]) -> Floats:
        """[node, axis]: x - X for these values of the inputs."""
        given = {Jet(name).symbol: sympy.Float(np.ravel(values[name])[0]) for name in self.inputs}
        amplitudes = [float(amplitude.xreplace(given)) for amplitude in self.amplitudes]
        return np.tensordot(amplitudes, self.displacements, 1)

    def description(self) -> dict[str, Any]:
        """All but the displacements, for JSON."""
        return {
            "inputs": self.inputs,
            "constants": dict(self.constants),
            "variables": self.variables,
            "powers": self.powers.tolist(),
            "coefficients": self.coefficients.tolist(),
        }

    @classmethod
    def restored(cls, description: Mapping[str, Any], displacements: Floats) -> "Motion":
        return cls(
            displacements,
            tuple(description["inputs"]),
            description["constants"],
            tuple(description["variables"]),
            np.array(description["powers"]),
            np.array(description["coefficients"]),
        )
