import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from recon.backends import get_backend


@given(st.integers(1, 64), st.floats(0, 1e4), st.integers(0, 99))
def test_inverses_are_lapacks(size, power, seed):
    courses = np.random.default_rng(seed).standard_normal((3, size, size // 2 + 1), "f4")
    products = power / size * courses @ courses.swapaxes(1, 2)
    matrices = (np.eye(size) + (products + products.swapaxes(1, 2)) / 2).astype("f4")
    np.testing.assert_allclose(get_backend("cpu").invert_positive(matrices), np.linalg.inv(matrices), atol=1e-6)
