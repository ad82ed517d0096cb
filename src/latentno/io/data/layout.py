"""Which dimension of a stored array is which axis."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from latentno.errors import InputError, suggestion, warn
from latentno.io.data.formats import Stored
from latentno.io.data.names import SAMPLE

# The stored dimension of each axis. An axis that is left out has length one.
Reading = dict[str, int]


@dataclass(frozen=True)
class Layout:
    """What is known about one stored input or unknown.

    `axes` are the wanted axes, the sample axis first. `lengths` are those of the file's
    coordinates, `labels` the axis of each stored dimension ("" if not stated), `order` the
    axes given by `--map`, and `sensors` the problem's own points per axis.
    """

    path: Path
    name: str
    array: Stored
    axes: tuple[str, ...]
    lengths: Mapping[str, int]
    labels: tuple[str, ...]
    order: tuple[str, ...] | None
    sensors: Mapping[str, int]

    def length(self, reading: Reading, axis: str) -> int:
        return self.array.shape[reading[axis]] if axis in reading else 1

    def readings(self) -> list[Reading]:
        """Every assignment of dimensions to axes that agrees with what is known."""
        dimensions = [index for index, length in enumerate(self.array.shape) if length != 1]
        labels = self._ordered_labels(dimensions) if self.order else self.labels
        readings = [
            dict(zip(axes, dimensions, strict=True))
            for axes in itertools.permutations(self.axes, len(dimensions))
        ]
        readings = [reading for reading in readings if self._fits(reading, labels)]
        if not readings:
            raise self._misfit(labels)
        return readings

    def choose(self, readings: list[Reading], *, native: bool) -> Reading:
        """The reading to use, with a warning unless the file leaves no doubt about it."""
        standard = [reading for reading in readings if self._is_standard(reading)]
        if len(readings) == 1 and (standard or self.order or any(self.labels)):
            return readings[0]
        if len(readings) > 1 and len(standard) != 1:
            flags = " or ".join(self._flag(reading) for reading in readings[:3])
            raise InputError(f"{self._subject} can be read in several ways. Choose with {flags}.")
        chosen = (standard or readings)[0]
        others = [reading for reading in readings if reading != chosen]
        said = f"{self._subject} was read as [{', '.join(chosen)}]"
        if not others:
            warn(f"{said}, the only order that fits. Confirm it with {self._flag(chosen)}.")
            return chosen
        rivals = [reading for reading in others if self._on_sensors(reading)]
        if self._on_sensors(chosen):
            doubtful = bool(rivals) and not native
        else:
            doubtful = bool(rivals) or not native
        if doubtful:
            warn(
                f"{said}, but other orders fit too. Confirm it with {self._flag(chosen)}, "
                f"or give another, such as {self._flag((rivals or others)[0])}."
            )
        return chosen

    @property
    def _subject(self) -> str:
        return f'{self.path}: array "{self.array.name}" of shape {self.array.shape}'

    def _flag(self, reading: Reading) -> str:
        return f"--map {self.name}={self.array.name}:{','.join(reading)}"

    def _is_standard(self, reading: Reading) -> bool:
        return list(reading) == [axis for axis in self.axes if axis in reading]

    def _on_sensors(self, reading: Reading) -> bool:
        return bool(self.sensors) and all(
            self.length(reading, axis) == points for axis, points in self.sensors.items()
        )

    def _fits(self, reading: Reading, labels: tuple[str, ...]) -> bool:
        if any(labels[index] not in ("", axis) for axis, index in reading.items()):
            return False
        if any(axis in labels and labels.index(axis) != index for axis, index in reading.items()):
            return False
        # Without a coordinate, a single point says nothing about where it is.
        return all(
            self.length(reading, axis) == self.lengths[axis]
            if axis in self.lengths
            else axis in reading
            for axis in self.axes[1:]
        )

    def _ordered_labels(self, dimensions: list[int]) -> tuple[str, ...]:
        order, rank = self.order or (), len(self.array.shape)
        flag = f"--map {self.name}={self.array.name}:{','.join(order)}"
        for axis in order:
            if axis not in self.axes:
                raise InputError(
                    f'{flag}: {self.name} has no axis "{axis}". {suggestion(axis, self.axes)}'
                )
            if order.count(axis) > 1:
                raise InputError(f'{flag}: "{axis}" appears twice. Name each axis once.')
        # MATLAB drops trailing dimensions of length one, and gives every vector two.
        if len(order) >= rank:
            return order[:rank]
        if len(order) == len(dimensions):
            named = dict(zip(dimensions, order, strict=True))
            return tuple(named.get(index, "") for index in range(rank))
        raise InputError(
            f"{self._subject} has {rank} dimensions, but {flag} names {len(order)}. "
            f"Name them all, from: {', '.join(self.axes)}."
        )

    def _misfit(self, labels: tuple[str, ...]) -> InputError:
        stated = f" with axes [{', '.join(x or '?' for x in labels)}]" if any(labels) else ""
        needs = [
            f"{axis} has {self.lengths[axis]} points in the file"
            if axis in self.lengths
            else f"{axis} needs a coordinate array or at least 2 points"
            for axis in self.axes
            if axis != SAMPLE
        ]
        cure = "Save it in that shape"
        if self.sensors and self.lengths:
            cure += f', or give it its own points as "{self.name}_{next(iter(self.lengths))}"'
        return InputError(
            f"{self._subject}{stated} does not fit {self.name}[{', '.join(self.axes)}]"
            f"{': ' if needs else ''}{', '.join(needs)}. {cure}."
        )
