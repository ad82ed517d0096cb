"""Properties of the bases and interpolants, on seeded random cases."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline

from latentno.discretisation.spectral.basis import (
    Constraint,
    FourierBasis,
    LegendreBasis,
    quadrature,
)
from latentno.problem.interpolation import interpolation_matrix

QUICK = settings(max_examples=40, deadline=None, derandomize=True, database=None)


def constraints(side):
    robin = st.floats(0, 50).map(lambda alpha: (alpha * (2 * side - 1), 1.0))
    return st.builds(Constraint, st.just(side), st.just((1.0,)) | robin, st.booleans())


@QUICK
@given(st.integers(6, 60), constraints(0), constraints(1))
def test_legendre_modes_are_orthonormal_eigenvectors_that_meet_the_conditions(size, left, right):
    basis = LegendreBasis(size, 2, (left, right), ())
    points, weights = quadrature(size + 1, False)
    tests = basis.values(points)[:, : basis.modes].T * weights
    assert tests @ basis.values(points) == pytest.approx(
        np.eye(*basis.spectrum.shape)[: basis.modes], abs=1e-9
    )
    second = (tests @ basis.values(points, 2))[:, : basis.modes]
    assert second == pytest.approx(np.diag(basis.symbol(2)), abs=1e-11 * size**4)
    for constraint in (left, right):
        end = np.array([float(constraint.side)])
        value = sum(w * basis.values(end, n)[0] for n, w in enumerate(constraint.weights))
        expected = [0] * basis.modes + [own is constraint for own in basis.with_data]
        assert value == pytest.approx(np.array(expected, float), abs=1e-7)


def test_the_low_dirichlet_modes_are_sines():
    basis = LegendreBasis(30, 2, (Constraint(0, (1.0,)), Constraint(1, (1.0,))), ())
    points = np.linspace(0, 1, 9)
    sines = np.sqrt(2) * np.sin(np.pi * np.outer(points, np.arange(1, 6)))
    assert basis.values(points)[:, :5] == pytest.approx(sines, abs=1e-9)


@QUICK
@given(st.integers(1, 20), st.integers(0, 4))
def test_fourier_derivatives_agree_on_modes_and_on_points(pairs, order):
    basis, points = FourierBasis(2 * pairs + 1), np.linspace(0, 1, 7)
    matrix = basis.derivative(order)
    matrix = np.diag(matrix) if matrix.ndim == 1 else matrix
    assert basis.values(points) @ matrix == pytest.approx(
        basis.values(points, order), abs=1e-9 * 130**order
    )


@QUICK
@given(st.integers(2, 40), st.integers(0, 2))
def test_the_spline_is_scipys(sensors, derivative):
    points = np.random.default_rng(sensors).random(9)
    expected = CubicSpline(np.linspace(0, 1, sensors), np.eye(sensors))(points, derivative)
    assert interpolation_matrix(sensors, False, points, derivative) == pytest.approx(
        expected, abs=1e-8
    )


@QUICK
@given(st.integers(2, 40))
def test_the_trigonometric_interpolant_passes_through_its_sensors(sensors):
    matrix = interpolation_matrix(sensors, True, np.arange(sensors) / sensors)
    assert matrix == pytest.approx(np.eye(sensors), abs=1e-10)
