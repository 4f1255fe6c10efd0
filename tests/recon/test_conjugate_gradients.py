import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from recon.conjugate_gradients import conjugate_gradients, solve_hermitian
from tests.support.arrays import gaussian


@given(st.integers(1, 12), st.integers(0, 1000))
def test_a_hermitian_system_is_solved_as_lapack_solves_it(size, seed):
    random = np.random.default_rng(seed)
    rows, known = gaussian(random, (2 * size, size)).astype("c16"), gaussian(random, size).astype("c16")
    matrix = rows.conj().T @ rows + np.eye(size)
    np.testing.assert_allclose(solve_hermitian(matrix.dot, known, 1e-10), np.linalg.solve(matrix, known), atol=1e-8)


def test_nothing_known_gives_zeros():
    assert solve_hermitian(lambda x: 2 * x, np.zeros(3), 1e-6).tolist() == [0, 0, 0]


def test_preconditioned_least_squares_ends_in_as_many_steps_as_unknowns(random):
    matrix, data, gain = random.normal(size=(9, 4)), random.normal(size=9), 1 + random.random(4)

    def descent(residual):
        slope = matrix.T @ residual
        return gain * slope, slope @ (gain * slope)

    def response(direction):
        change = matrix @ direction
        return change, change @ change, [direction, change]

    residual, (solution, fitted) = conjugate_gradients(data, [np.zeros(4), np.zeros(9)], descent, response, 4)
    np.testing.assert_allclose(solution, np.linalg.lstsq(matrix, data, rcond=None)[0], atol=1e-9)
    np.testing.assert_allclose(fitted + residual, data, atol=1e-12)
