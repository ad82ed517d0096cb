"""The arrays that a data file can hold, and their axes."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

from latentno.io.data.names import POINT, POINTS, SAMPLE
from latentno.problem.axis import Axis
from latentno.problem.inputs import Input
from latentno.problem.problem import Problem


@dataclass(frozen=True)
class Quantities:
    """As much of a problem as its files depend on. `passed_over` are names of it not wanted now."""

    axes: Mapping[str, Axis]
    inputs: Mapping[str, Input]
    unknowns: tuple[str, ...] = ()
    lumped: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()
    is_box: bool = True
    passed_over: tuple[str, ...] = ()

    @classmethod
    def of(cls, problem: Problem) -> "Quantities":
        results = problem.unknowns, problem.lumped, tuple(problem.outputs)
        return cls(problem.axes, problem.inputs, *results, problem.domain.is_box)

    def without(self, inputs: Collection[str]) -> "Quantities":
        kept = {name: entry for name, entry in self.inputs.items() if name not in inputs}
        return replace(self, inputs=kept, passed_over=(*self.passed_over, *inputs))

    @property
    def space(self) -> str:
        return "".join(axis for axis in self.axes if axis != "t")

    @property
    def fields(self) -> list[str]:
        """The unknowns that vary in space."""
        return [name for name in self.unknowns if name not in self.lumped]

    @property
    def declared(self) -> list[str]:
        return [*self.inputs, *self.unknowns, *self.outputs]

    @property
    def own_coordinates(self) -> list[str]:
        """Such as "s_x", for the points of the input s alone."""
        return [f"{name}_{axis}" for name, entry in self.inputs.items() for axis in entry.over]

    @property
    def points(self) -> str:
        """What a file calls the scattered points. The problem's own use of the word comes first."""
        name = POINTS
        while name in (*self.declared, *self.passed_over):
            name += "_"
        return name

    @property
    def names(self) -> list[str]:
        """All that a reader looks for."""
        return [*self.axes, *self.declared, *self.own_coordinates, self.points, SAMPLE]

    @property
    def by_products(self) -> list[str]:
        """What the package itself writes beside those."""
        deviations = [f"{name}_std" for name in (*self.declared, *self.passed_over)]
        return [*deviations, "error_bound", "solved", *self.passed_over]

    def result_axes(self, *, scattered: bool) -> dict[str, tuple[str, ...]]:
        """Of each unknown and output, after the sample axis."""
        time = ("t",) if "t" in self.axes else ()
        in_space = (*time, *([POINT] if scattered else self.space))
        return {n: in_space if n in self.fields else time for n in (*self.unknowns, *self.outputs)}

    def inputs_use_space(self, present: Collection[str]) -> bool:
        """Whether x, y or z in a file with these names give the points of an input."""
        return any(
            axis != "t" and f"{name}_{axis}" not in present
            for name, entry in self.inputs.items()
            for axis in entry.over
        )
