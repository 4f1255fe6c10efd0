"""A peer that is set up badly would flatter us."""

import math
from functools import partial

import pytest

from benchmarks import peers, shot_peers
from benchmarks.comparisons import best_weight
from recon.arrays import measure
from recon.encodings.cartesian.kspace import CartesianKSpace
from tests.support.arrays import blobs, decibels, kspace_of, with_phase
from tests.support.shots import samples_of, spokes


@pytest.mark.parametrize("shape", [(64, 64), (65, 64), (64, 67)])
def test_barts_images_lie_on_the_truth(tool, shape):
    tool("bart")
    truth = blobs(shape)
    kspace = CartesianKSpace.from_dense(kspace_of(with_phase(truth))[None, None, :, :, :, None])
    assert decibels(abs(peers.bart(kspace, 1e-4, 10)), truth) > 45


@pytest.mark.parametrize("ideal", [1 / 27, 1, 9])
def test_a_peers_weight_is_sought_beyond_the_first_few(ideal):
    assert best_weight(lambda weight: abs(math.log(weight / ideal)), 1) == pytest.approx(ideal)


@pytest.mark.slow
@pytest.mark.parametrize("peer", [shot_peers.bart, partial(shot_peers.bart, weighted=False), shot_peers.sigpy_l1])
def test_the_peers_radial_images_lie_on_the_truth(tool, peer):
    tool("bart")
    truth, coord = blobs((48, 48)), spokes(76, (48, 48))
    shots = measure(samples_of(with_phase(truth), coord), None, None, (), coord, truth.shape)[0].kspace
    assert decibels(abs(peer(shots, 1e-5, 60))[0, 0, :, 0].T, truth) > 35
