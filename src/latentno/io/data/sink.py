"""What the writers of all formats have in common."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentno.io.data.names import AXIS, POINT
from latentno.problem.domain.mesh import Mesh

Blocks = Mapping[str, NDArray[Any]]


@dataclass(frozen=True)
class Variable:
    """A whole array, the sample axis first."""

    axes: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]


@dataclass(frozen=True)
class Contents:
    """What a file is to hold.

    Scattered points go by the name `points`: among the coordinates as [point, axis], or among
    the variables if each sample has its own. `space` names their axes. If they are the vertices
    of a mesh, `mesh` is that one. `fields` are the variables that a viewer shows in space.
    """

    coordinates: Blocks
    variables: Mapping[str, Variable]
    points: str
    space: str
    fields: tuple[str, ...]
    mesh: Mesh | None

    @property
    def count(self) -> int:
        return next(iter(self.variables.values())).shape[0]

    def axes_of(self, coordinate: str) -> tuple[str, ...]:
        return (POINT, AXIS) if self.coordinates[coordinate].ndim == 2 else (coordinate,)


class Sink(ABC):
    """Stores blocks of samples in one format, at `path`, which is renamed `target` when whole.

    `companions` are other files that it writes, by their temporary and their final path.
    """

    def __init__(self, path: Path, target: Path, contents: Contents) -> None:
        self.path, self.target, self.contents = path, target, contents
        self.coordinates, self.variables = contents.coordinates, contents.variables
        self.companions: dict[Path, Path] = {}
        self.resources = ExitStack()
        self.arrays: dict[str, Any] = {}

    @abstractmethod
    def open(self) -> None:
        """Make room for the variables."""

    @abstractmethod
    def write(self, start: int, blocks: Blocks) -> None:
        """Store the samples from `start` on."""

    def companion(self, final: Path) -> Path:
        """The temporary path of another file."""
        temporary = self.path.with_suffix(f".{len(self.companions)}.partial")
        self.companions[temporary] = final
        return temporary

    def finish(self) -> None:
        """Complete the file and close it."""
        self.close()

    def close(self) -> None:
        self.resources.close()
