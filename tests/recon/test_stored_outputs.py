"""Each example against its stored image. After a change that is meant to move pixels, store them anew:

python -m tests.recon.test_stored_outputs
"""

from pathlib import Path

import numpy as np
import pytest

from tests.support.arrays import relative_error
from tests.support.examples import EXAMPLES

STORED = Path(__file__).with_name("stored_outputs.npz")
ROUNDING = 0.003  # phase wraps amplify the differences between processors and between versions of the libraries
# Low rank amplifies them more: samples that change by a millionth move these by up to 0.0033.
LOW_RANK_ROUNDING = {"sparse cine": 0.008, "sparse 4D flow": 0.008}
KEPT_VOXELS = 1500


def output_of(name):
    reconstruct, kspace, role = EXAMPLES[name]()
    image = getattr(reconstruct(kspace, device="cpu"), role).ravel()
    return image[:: image.size // KEPT_VOXELS | 1]


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_output_is_the_stored_one(name):
    with np.load(STORED) as stored:
        assert relative_error(output_of(name), stored[name].astype("f4")) < LOW_RANK_ROUNDING.get(name, ROUNDING)


if __name__ == "__main__":
    np.savez_compressed(STORED, **{name: output_of(name).astype("f2") for name in EXAMPLES})
