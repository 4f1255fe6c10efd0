"""A peer that is set up badly would flatter us."""

import math

import pytest

from benchmarks import peers
from benchmarks.comparisons import best_weight
from recon.encodings.kspace import KSpace
from tests.support.arrays import blobs, decibels, kspace_of, with_phase


@pytest.mark.parametrize("shape", [(64, 64), (65, 64), (64, 67)])
def test_barts_images_lie_on_the_truth(tool, shape):
    tool("bart")
    truth = blobs(shape)
    kspace = KSpace.from_dense(kspace_of(with_phase(truth))[None, None, :, :, :, None])
    assert decibels(abs(peers.bart(kspace, 1e-4, 10)), truth) > 45


@pytest.mark.parametrize("ideal", [1 / 27, 1, 9])
def test_a_peers_weight_is_sought_beyond_the_first_few(ideal):
    assert best_weight(lambda weight: abs(math.log(weight / ideal)), 1) == pytest.approx(ideal)
