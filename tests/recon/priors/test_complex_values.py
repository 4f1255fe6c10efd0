import numpy as np
import pytest

from recon import TemporalPrior, WaveletPrior
from tests.support.arrays import gaussian, relative_error


@pytest.mark.parametrize("wrapped", [lambda spatial: spatial, TemporalPrior])
def test_complex_images_are_shrunk_as_their_two_parts(random, wrapped):
    images = gaussian(random, (2, 5, 12, 9, 10)) * np.arange(1, 6, dtype="f4")[:, None, None, None]
    real, imaginary = wrapped(WaveletPrior("db2", 2))(1.0, np.stack([images.real, images.imag]))
    shrunk = wrapped(WaveletPrior("db2", 2))(1.0, images.copy())
    assert relative_error(shrunk, real + 1j * imaginary) < 1e-5 < 0.1 < relative_error(shrunk, images)
