"""What a header says of the encoding, and what a user types."""

import numpy as np
import pytest

from gadgets.intake.protocol.velocity_encoding import stated_moments, stated_vencs
from phasecycle.readers.twix_header import SiemensHeader
from phasecycle.simulate.scans import Simulation
from recon.errors import InputError
from tests.gadgets.applications.test_applications import MAGNITUDE, PROFILE, flow_scan
from tests.gadgets.intake.test_time import figure, run
from tests.support.arrays import with_phase
from tests.support.streams import acquire, settings_of

PHASE, READ, SLICE = 1, 2, 4
SPEEDS = {READ: 20, PHASE: -40, SLICE: 70}
ROLES = {READ: "velocity_read", PHASE: "velocity_phase", SLICE: "velocity_slice"}


@pytest.mark.parametrize(
    "encodes",
    [
        [(SLICE, 200), (PHASE, 80), (READ, 60)],
        [(SLICE, 30), (SLICE, 100)],
        [(READ, 50), (SLICE, 100), (READ, 15)],
    ],
)
def test_each_encode_has_its_own_direction_and_venc(encodes):
    phases = np.multiply.outer([0, *(np.pi * SPEEDS[code] / venc for code, venc in encodes)], PROFILE)
    stated = {f"VENC_{i}": venc for i, (_, venc) in enumerate(encodes)}
    stated |= {f"Flow_Dir_{i}" if i else "Flow_Dir": code for i, (code, _) in enumerate(encodes)}
    stream = acquire((with_phase(MAGNITUDE) * np.exp(1j * phases))[None, :, None], voxel=(5, 6, 6))
    images = stream.with_parameters(**stated).reconstruct(unwrap_velocity="off")
    assert {image.role for image in images} == {"magnitude", "angiogram", *(ROLES[code] for code, _ in encodes)}
    assert not images.warnings
    for code, _ in encodes:
        assert abs(images.volume(ROLES[code]) - SPEEDS[code] * PROFILE)[MAGNITUDE > 0].max() < 3
        assert images.of(ROLES[code])[0].number("FlowVelocity") == max(v for along, v in encodes if along == code)


def test_a_siemens_protocol_lists_its_encodes_in_hex_and_beyond_their_number():
    elements = [{"nVelocity": 80, "nDir": "0x4"}, {"nVelocity": 160, "nDir": "0x4"}, {"nVelocity": 50, "nDir": 1}]
    header = SiemensHeader({"MeasYaps": {"sAngio": {"sFlowArray": {"lSize": 2, "asElm": elements}}}}).header(4)
    assert stated_vencs(header) == (160,) and stated_moments(header, 3) == ((0, 0, 0), (0, 0, 2), (0, 0, 1))
    assert stated_moments(header, 4) is None


def test_a_second_lower_venc_lowers_the_noise():
    one, two = (
        Simulation("flow", (1, 48, 48), frames=4, acceleration=1, noise=0.1, low_venc_cm_s=v) for v in (None, 50)
    )
    assert figure(two, run(two)) < 0.6 * figure(one, run(one))


def test_encodes_may_be_counted_as_echoes_if_flow_is_asked_for():
    stream = flow_scan([20, 80])
    stream = stream.changed(contrast=stream.index["set"], set=0).with_parameters(VENC_0=100)
    assert not stream.reconstruct().of("velocity_slice")
    for asked in ({"venc_cm_s": 100}, {"application": "flow"}):
        assert stream.reconstruct(**asked).volume("velocity_slice", phase=1).max() == pytest.approx(80, abs=2)


@pytest.mark.parametrize(("typed", "is_doubted"), [(1.5, True), (300, True), (105, False), ("100,50,50", False)])
def test_a_typed_venc_is_held_against_the_headers(typed, is_doubted):
    images = flow_scan([20]).with_parameters(VENC_0=100).reconstruct(venc_cm_s=typed)
    assert ("the header's VENC is 100" in images.warnings) == is_doubted


@pytest.mark.parametrize(
    ("name", "typed", "cause"),
    [
        ("venc_cm_s", "1,5", "decimal comma"),
        ("field_strength_t", "1,5", "not a comma"),
        ("field_strength_t", "3T", "unit"),
    ],
)
def test_a_slip_is_refused_by_its_name(name, typed, cause):
    with pytest.raises(InputError, match=cause):
        settings_of(**{name: typed})
