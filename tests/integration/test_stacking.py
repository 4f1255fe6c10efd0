"""DICOM as other tools read it: stacked by dcm2niix, with its names, dates and bit depth."""

import struct
import subprocess

import numpy as np
import pytest

from gadgets.mrd.header import Header
from gadgets.outputs.dicom.datasets import DicomEncoder
from gadgets.pipeline.caller import Caller
from gadgets.pipeline.numbering import Numbering, Position
from gadgets.pipeline.planner import Planner
from gadgets.pipeline.stream import Pipeline
from phasecycle.simulate.scans import Simulation
from tests.support.arrays import blobs
from tests.support.streams import acquire, dicom_of, plain, settings_of, several_slices


def slabs(heights, depth, frames, repetitions):
    """Each image's brightness is 10 + its time + its height / 100."""
    parts = []
    for repetition, number in np.ndindex(repetitions, len(heights)):
        times = repetition * frames + np.arange(frames)[:, None, None, None]
        z = heights[number] + 5 * (np.arange(depth)[:, None, None] - depth // 2)
        images = (10 + times + z / 100) * (blobs((1, 24, 20), 0) > 0) + 0j
        part = acquire(images[:, None, None], vendor="SIEMENS").declaring("slice", len(heights))
        parts.append(part.changed(slice=number, repetition=repetition, position=(0, 0, heights[number])))
    return sum(parts[1:], parts[0])


def stacked_by_dcm2niix(program, folder):
    """(heights, (time, z) brightness) of each NIfTI file."""
    subprocess.run([program, "-z", "n", "-f", "%s", "-o", folder, folder], check=True, capture_output=True)
    for content in (path.read_bytes() for path in sorted(folder.glob("*.nii"))):
        shape, affine = (
            np.maximum(struct.unpack_from("<4h", content, 42)[::-1], 1),
            np.frombuffer(content, "<f4", 12, 280),
        )
        yield (
            affine[10] * np.arange(shape[1]) + affine[11],
            np.frombuffer(content, "<u2", offset=352).reshape(shape).max(axis=(2, 3)),
        )


@pytest.mark.parametrize("in_order", [True, False], ids=["file", "online"])
@pytest.mark.parametrize(
    ("heights", "depth", "frames", "repetitions", "volumes"),
    [([0, 12, 24, 6, 18], 1, 3, 1, 1), ([12, 0, 6], 1, 1, 3, 1), ([0, 30], 8, 1, 1, 2), ([40, 0], 8, 2, 1, 1)],
    ids=["interleaved cine", "repetitions", "overlapping slabs", "abutting slabs"],
)
def test_dcm2niix_stacks_by_time_and_position(tool, tmp_path, in_order, heights, depth, frames, repetitions, volumes):
    stream = slabs(heights, depth, frames, repetitions)
    header, settings = Header(stream.xml.encode()), settings_of(device="cpu", mirror=False)
    images = [
        i
        for i in Pipeline(Planner(header, settings, caller=Caller(in_order=in_order))).images(stream.readouts())
        if i.role == "magnitude"
    ]
    encoder = DicomEncoder(header)
    for number, image in enumerate(images):
        (tmp_path / f"{number}.dcm").write_bytes(encoder.file_of(image))
    stacks = list(stacked_by_dcm2niix(tool("dcm2niix"), tmp_path))
    assert len(stacks) == volumes
    assert sum(pixels.size for _, pixels in stacks) == len(images)
    for places, pixels in stacks:
        brightness = pixels * encoder.scale(images[0]).number("PhaseCycleIntensityScale")
        assert brightness == pytest.approx(10 + np.arange(frames * repetitions)[:, None] + places / 100, abs=0.025)
    if in_order and volumes == 1:
        assert sorted(int(image.head["image_index"]) for image in images) == list(range(1, len(images) + 1))


def test_slices_that_leave_before_the_others_arrive_are_numbered_by_position():
    numbering, heights = Numbering([], 1, 5.0), [0, 12, -12, 6, -6]
    places = [(time, n) for n in range(5) for time in range(3)]
    numbers = {(t, heights[n]): numbering.place(Position(n, (0, 0, 1), heights[n]), 1, t, 0)[1] for t, n in places}
    assert sorted(numbers, key=numbers.get) == sorted(numbers)


@pytest.fixture(scope="module")
def image():
    return plain().reconstruct()[0]


def dataset_with(image, subject, note=b"", declared=b"utf-8"):
    document = plain().xml.encode().replace(b"<patientName>Secret^Name</patientName>", subject)
    document = document.replace(b">test<", b">test" + note + b"<").replace(b'"1.0"', b'"1.0" encoding="%s"' % declared)
    return dicom_of(DicomEncoder(Header(document)), image)


@pytest.mark.parametrize(
    ("name", "encoding", "declared", "note"),
    [
        ("Šimek^Žofie", "cp1252", b"utf-8", b""),
        ("Šimek^Žofie", "cp1252", b"ISO-8859-1", b""),
        ("山田^太郎", "shift_jis", b"Shift_JIS", b""),
        ("Šimek^Žofie", "utf-8", b"ISO-8859-1", b""),
        ("Иванов^Пётр", "cp1251", b"windows-1251", b""),
    ],
)
def test_names_survive(image, name, encoding, declared, note):
    subject = b"<patientName>%s</patientName>" % name.encode(encoding)
    assert dataset_with(image, subject, note, declared).PatientName == name


@pytest.mark.parametrize(
    ("text", "date"),
    [
        ("1981-1-12", "19810112"),
        ("1981/11/2", "19811102"),
        ("19810112", "19810112"),
        ("1981-01-12T00:00", "19810112"),
        ("1981112", ""),
        ("12.01.1981", ""),
        ("12011981", ""),
        ("1981-13-01", ""),
    ],
)
def test_a_date_is_right_or_empty(image, text, date):
    assert dataset_with(image, b"<patientBirthdate>%s</patientBirthdate>" % text.encode()).PatientBirthDate == date


@pytest.mark.parametrize("bits", [10, 12])
def test_bits_stored_is_honoured_and_clipping_is_reported(bits, caplog):
    stream = several_slices(2).with_parameters(BitsStored=bits)
    stream.data = [data * (1 + 4 * number) for data, number in zip(stream.data, stream.index["slice"], strict=True)]
    encoder = DicomEncoder(Header(stream.xml.encode()))
    images = stream.reconstruct()
    first, phase, bright, _ = (dicom_of(encoder, image) for image in images)
    assert (first.BitsStored, first.HighBit, bright.pixel_array.max()) == (bits, bits - 1, 2**bits - 1)
    radians = phase.pixel_array * phase.RescaleSlope + phase.RescaleIntercept
    assert abs(radians - images[1].pixels).max() < 7 / 2**bits
    assert "clipped" in bright.ImageComments
    assert "clipped" not in first.ImageComments + phase.ImageComments
    assert caplog.text.count("clipped") == 1


def test_simulated_scans_have_their_own_study_and_frame_of_reference(image):
    one, again, other = (dicom_of(DicomEncoder(Header(Simulation(seed=seed).header())), image) for seed in (1, 1, 2))
    assert one.StudyInstanceUID == again.StudyInstanceUID != other.StudyInstanceUID
    assert one.FrameOfReferenceUID == again.FrameOfReferenceUID != one.StudyInstanceUID
