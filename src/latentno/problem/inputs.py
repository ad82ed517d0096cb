"""The inputs of a problem, and how a user's arrays become values at their sensors."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType

import numpy as np
from numpy.typing import ArrayLike, NDArray

from latentno.errors import InputError, warn
from latentno.problem.axis import Axis, distinct_texts, real_array
from latentno.problem.functions import Array
from latentno.problem.interpolation import (
    along,
    fourier_analysis,
    fourier_values,
    interpolation_matrix,
    spline_analysis,
    spline_stencil,
)

# Detail that the sensors miss is reported from this share of a sample's variation.
_LOST_DETAIL = 0.02
_VALUES_AT_ONCE = 2**19


@dataclass(frozen=True)
class Input:
    """Something that varies between samples: a scalar, or values at evenly spaced sensors."""

    name: str
    axes: tuple[Axis, ...]
    points: tuple[int, ...]

    @property
    def over(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.axes)

    @property
    def sensors(self) -> dict[str, NDArray]:
        return {axis.name: axis.even(n) for axis, n in zip(self.axes, self.points, strict=True)}

    def spline_coefficients(self, values: Array, xp: ModuleType = np) -> Array:
        """[coefficient, time sensor or 1, sample] from [sensor, sample], for `stencil`.

        They are those of B-splines along a bounded axis, and the values along a periodic one.
        """
        samples = values.shape[1]
        values = values.reshape(*self.points, samples)
        for index, (axis, count) in enumerate(zip(self.axes, self.points, strict=True)):
            if axis.name != "t" and not axis.periodic:
                values = xp.tensordot(spline_analysis(count), values, (1, index))
                values = xp.moveaxis(values, 0, index)
        if "t" not in self.over:
            return values.reshape(-1, 1, samples)
        values = xp.moveaxis(values, self.over.index("t"), -2)
        return values.reshape(-1, *values.shape[-2:])

    def stencil(
        self, points: Mapping[str, NDArray], subscript: str = ""
    ) -> tuple[NDArray, NDArray]:
        """[point, tap] indices and weights: the input is Σ weights · coefficients[..., indices].

        `subscript` names the space derivatives. Points outside the box take the value on it.
        """
        size = max(np.size(values) for values in points.values())
        indices, weights = np.zeros((size, 1), int), np.ones((size, 1))
        for axis, count in zip(self.axes, self.points, strict=True):
            if axis.name == "t":
                continue
            unit, order = axis.unit(points[axis.name]), subscript.count(axis.name)
            if axis.periodic:
                taps, values = (
                    np.arange(count)[None],
                    interpolation_matrix(count, True, unit, order),
                )
            else:
                taps, values = spline_stencil(count, np.clip(unit, 0, 1), order)
            stride = count if axis.periodic else count + 2
            indices = (indices[:, :, None] * stride + taps[:, None]).reshape(size, -1)
            weights = (weights[:, :, None] * values[:, None]).reshape(size, -1) / axis.length**order
        return indices, weights

    def with_sample_axis(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """The shape as [sample, *over]; an array without the sample axis is one sample."""
        if len(shape) == len(self.axes):
            shape = (1, *shape)
        elif not self.axes and shape[1:] == (1,):
            shape = shape[:1]
        if len(shape) != len(self.axes) + 1 or 0 in shape or 1 in shape[1:]:
            raise InputError(
                f'input "{self.name}" has shape {shape}, but must be '
                f"[{', '.join(('sample', *self.over))}]"
                + (", with at least 2 points along each axis." if self.axes else ".")
            )
        return shape

    def at_sensors(self, values: ArrayLike, coordinates: Mapping[str, ArrayLike]) -> NDArray:
        """[sample, *points] from values at any resolution, evenly spaced unless told."""
        array = real_array(values, f'input "{self.name}"')
        array = array.reshape(self.with_sample_axis(array.shape))
        for index, axis in enumerate(self.axes, 1):
            if axis.name in coordinates:
                array, points = self._on_coordinates(array, index, coordinates[axis.name])
            else:
                array = self._without_repeated_end(array, index) if axis.periodic else array
                if array.shape[index] == self.points[index - 1]:
                    continue
                points = axis.unit(axis.even(array.shape[index]))
            array = self._resampled(array, index, points)
        return array

    def _on_coordinates(
        self, array: NDArray, index: int, coordinates: ArrayLike
    ) -> tuple[NDArray, NDArray]:
        axis = self.axes[index - 1]
        points = axis.unit(axis.checked(coordinates))
        if len(points) != array.shape[index]:
            raise InputError(
                f'input "{self.name}" has {array.shape[index]} points along {axis.name}, '
                f"but coordinate {axis.name} has {len(points)}."
            )
        order = np.argsort(points)
        points, array = points[order], array.take(order, index)
        gaps = np.diff(points)
        if gaps.min() == 0:
            raise InputError(f"coordinate {axis.name} holds the same point twice.")
        uncovered = 1 + points[0] - points[-1] if axis.periodic else max(points[0], 1 - points[-1])
        if uncovered > 1.5 * gaps.max():
            given = axis.start + axis.length * points[[0, -1]]
            first, last, start, stop = distinct_texts(*given, axis.start, axis.stop)
            raise InputError(
                f'input "{self.name}" is given for {axis.name} in [{first}, {last}] only, but '
                f"the problem needs it on all of [{start}, {stop}]."
            )
        # A periodic end that is repeated may have been rounded down.
        if axis.periodic and uncovered < max(1e-6, min(2e-3, 0.25 * gaps.min())):
            return np.delete(array, -1, index), points[:-1]
        return array, points

    def _without_repeated_end(self, array: NDArray, index: int) -> NDArray:
        """Drop a last point that is the first one again: it leaves a flat step at the seam."""
        if array.shape[index] < 8:
            return array
        first, second, penultimate, last = (array.take(i, index) for i in (0, 1, -2, -1))
        kink = np.abs(second - first + last - penultimate).max()
        curvature = np.abs(second - first - last + penultimate).max()
        if np.abs(first - last).max() < 1e-4 * kink and curvature < kink:
            warn(
                f'input "{self.name}" ends with its first value along {self.over[index - 1]}: '
                "assumed that the periodic end point is repeated. Give coordinates to be sure."
            )
            return np.delete(array, -1, index)
        return array

    def _resampled(self, array: NDArray, index: int, points: NDArray) -> NDArray:
        axis, count = self.axes[index - 1], self.points[index - 1]
        sensors = axis.unit(axis.even(count))
        if len(points) == count and np.allclose(points, sensors, rtol=0, atol=1e-6):
            return array
        result = _interpolate(array, index, points, sensors, axis.periodic)
        if len(points) > count:
            back = _interpolate_sensors(result, index, points, axis.periodic)
            rest = tuple(range(1, array.ndim))
            floor = 1e-6 * np.abs(array).max() + np.finfo(float).tiny
            lost = ((back - array).std(rest) / (array.std(rest) + floor)).max()
            if lost > _LOST_DETAIL:
                warn(
                    f'input "{self.name}" has detail that its {count} sensors along {axis.name} '
                    f"miss (up to {lost:.0%} of a sample). Raise inputs.{self.name}.points."
                )
        return result


def _interpolate_sensors(array: NDArray, index: int, points: NDArray, periodic: bool) -> NDArray:
    """The input at any number of points, a few of them at a time."""
    count = array.shape[index]
    if not periodic:
        return _interpolate(array, index, np.linspace(0, 1, count), points, False)
    coefficients = along(fourier_analysis(count), array, index)
    parts = np.array_split(points, 1 + len(points) * count // _VALUES_AT_ONCE)
    return np.concatenate(
        [along(fourier_values(count, part), coefficients, index) for part in parts], index
    )


def _fourier_resampled(array: NDArray, index: int, start: float, count: int) -> NDArray:
    """The trigonometric interpolant Re Σₖ cₖ exp(2πi k x) at x = start + j / count.

    There the waves k and k + count are alike, so their sum is one short inverse transform.
    """
    size = array.shape[index]
    spectrum = np.fft.rfft(np.moveaxis(array, index, -1))
    waves = np.arange(spectrum.shape[-1])
    spectrum *= np.where(2 * waves % size == 0, 1, 2) * np.exp(2j * np.pi * waves * start) / size
    spectrum = np.pad(spectrum, [(0, 0)] * (array.ndim - 1) + [(0, -len(waves) % count)])
    folded = spectrum.reshape(*spectrum.shape[:-1], -1, count).sum(-2)
    return np.moveaxis(np.fft.ifft(folded, norm="forward").real, -1, index)


def _interpolate(
    array: NDArray, index: int, points: NDArray, targets: NDArray, periodic: bool
) -> NDArray:
    """From values at any increasing points to the targets, which if periodic are sensors."""
    from scipy.interpolate import CubicSpline

    if not periodic:
        return CubicSpline(points, array, index)(targets)
    count = len(points)
    if np.allclose(points - points[0], np.arange(count) / count, rtol=0, atol=1e-6):
        return _fourier_resampled(array, index, -points[0], len(targets))
    closed = np.concatenate([array, array.take([0], index)], index)
    return CubicSpline(np.append(points, points[0] + 1), closed, index, "periodic")(targets)
