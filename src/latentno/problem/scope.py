"""The names that an expression may use."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from latentno.problem.vectors import Value

# In a table by face or by region, the key for all that no other key names.
REST = "rest"


@dataclass(frozen=True)
class Scope:
    """`fields` gives the axes of each unknown and input; `definitions` stand for their values.

    Normals and functionals are known only where there are `faces`. `reductions` are further
    functions of one argument, each of which gives a `Functional` of that kind.
    """

    axes: str = ""
    constants: Mapping[str, float] = field(default_factory=dict)
    fields: Mapping[str, str] = field(default_factory=dict)
    definitions: Mapping[str, Value] = field(default_factory=dict)
    unknowns: tuple[str, ...] = ()
    regions: tuple[str, ...] = ()
    faces: tuple[str, ...] = ()
    reductions: tuple[str, ...] = ()

    @property
    def space(self) -> str:
        return self.axes.replace("t", "")
