"""MRD streams in files and pipes, against the ismrmrd package's serialisers, and the file of Gadgetron's client."""

import io
import os
import subprocess
from concurrent.futures import ThreadPoolExecutor

import ismrmrd
import numpy as np
import pytest
from ismrmrd.serialization import ProtocolDeserializer, ProtocolSerializer

import phasecycle
from gadgets.mrd.wire import Id, Reader
from tests.support.programs import PHASECYCLE, ask_gadget, gadget
from tests.support.streams import plain, several_slices
from tests.support.studies import DISC, written
from tests.support.wire import configuration, scan_bytes

FILTER = PHASECYCLE, "recon", "-", "-o", "-"


def test_it_is_a_filter_between_ismrmrds_serialisers(tmp_path):
    raw = written(tmp_path / "raw.h5")
    with ismrmrd.Dataset(str(raw)) as file, ProtocolSerializer(source := io.BytesIO()) as serialiser:
        serialiser.serialize(ismrmrd.xsd.CreateFromDocument(file.read_xml_header()))
        for number in range(file.number_of_acquisitions()):
            serialiser.serialize(file.read_acquisition(number))
    done = subprocess.run(FILTER, input=source.getvalue(), capture_output=True, check=True, cwd=tmp_path)
    header, *images = ProtocolDeserializer(io.BytesIO(done.stdout)).deserialize()
    (fraction,) = (image.data[0, 0] for image in images if image.meta["PhaseCycleRole"] == "fat_fraction")
    np.testing.assert_allclose(fraction, phasecycle.reconstruct(raw)["fat_fraction"], atol=1e-3)
    assert header.subjectInformation.patientID == "simulated" and list(tmp_path.iterdir()) == [raw]


def test_images_leave_before_the_end_and_a_cut_stream_is_an_incomplete_scan(tmp_path):
    data = scan_bytes(several_slices(3))
    with subprocess.Popen(FILTER, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdin.write(data[: -len(data) // 6])
        process.stdin.flush()
        with ThreadPoolExecutor(1) as thread:
            try:
                early = thread.submit(process.stdout.read, 5000).result(120)
            finally:
                process.stdin.close()
        (tmp_path / "cut.mrd").write_bytes(early + process.stdout.read())
    images = phasecycle.load(tmp_path / "cut.mrd")
    assert process.returncode == 2 and len(images["magnitude"]) == 2 and "incomplete" in images.doubts[0]


def test_a_closed_pipe_is_one_line(tmp_path):
    read, write = os.pipe()
    os.close(read)
    done = subprocess.run(FILTER, input=scan_bytes(plain()), stdout=write, stderr=subprocess.PIPE)
    os.close(write)
    assert done.returncode == 1 and done.stderr.splitlines()[-1].endswith(b"closed the pipe; see why it ended.")
    assert b"Traceback" not in done.stderr


def test_a_stream_file_serves_as_an_image_file_and_no_link_is_replaced(tmp_path):
    images = phasecycle.reconstruct(raw := written(tmp_path / "raw.h5"))
    for name in "images.mrd", "images.h5", "report.html":
        (tmp_path / f"link_{name}").symlink_to(name)
    for _ in range(2):
        images.save(tmp_path / "link_images.mrd")
    images.save(tmp_path / "link_images.h5", report=tmp_path / "link_report.html")
    assert all(path.is_symlink() and path.exists() for path in tmp_path.glob("link_*"))
    rows = [phasecycle.measure(tmp_path / name, regions=DISC) for name in ("images.mrd", "images.h5")]
    assert rows[0] == rows[1] and phasecycle.reconstruct(raw, like=tmp_path / "images.mrd")
    os.mkfifo(fifo := tmp_path / "fifo")
    with ThreadPoolExecutor(1) as thread:
        received = thread.submit(fifo.read_bytes)
        images.save(fifo)
    assert fifo.is_fifo() and received.result() == (tmp_path / "images.mrd").read_bytes()
    (spool := tmp_path / "spool.mrd").write_bytes(scan_bytes(plain()))
    with pytest.raises(phasecycle.InputError, match="not replaced"):
        images.save(spool)
    with pytest.raises(phasecycle.InputError, match="raw data"):
        phasecycle.load(spool)


def test_a_link_to_standard_output_is_written_through(tmp_path):
    (link := tmp_path / "out.h5").symlink_to("/dev/stdout")
    with (tmp_path / "caught").open("w+b") as caught:
        subprocess.run([PHASECYCLE, "recon", "-", "-o", link], input=scan_bytes(plain()), stdout=caught, check=True)
    with (tmp_path / "caught").open("rb") as caught:
        assert link.is_symlink() and [kind for kind, _ in Reader(caught)] == [Id.HEADER, Id.IMAGE, Id.IMAGE, Id.CLOSE]


def test_the_clients_file_opens_unless_it_holds_two_runs(tmp_path):
    replies = ask_gadget(
        "auto", configuration(radiological_view="on") + scan_bytes(stream := plain().changed(read_dir=(-1, 0, 0)))
    )

    def as_the_client(group):
        with ismrmrd.Dataset(str(tmp_path / "client.h5"), group) as file:
            for image in replies.images:
                file.append_image(f"image_{image.image_series_index}", image)
        return phasecycle.load(tmp_path / "client.h5")

    images = as_the_client("2027-01-01 08:15:00")
    np.testing.assert_allclose(images["magnitude"], stream.reconstruct().volume()[0], atol=2e-3)
    images.save(dicom=tmp_path / "dicom", nifti=tmp_path / "nifti", report=tmp_path / "report.html")
    with pytest.raises(phasecycle.InputError, match="2 runs"):
        as_the_client("2027-01-01 08:16:00")


def test_a_gadgets_whole_scan_reaches_the_pacs_after_its_client_has_gone(tmp_path):
    from pynetdicom import AE, StoragePresentationContexts, evt

    stored = []
    archive = AE()
    archive.supported_contexts = StoragePresentationContexts
    pacs = archive.start_server(
        ("127.0.0.1", 0), False, evt_handlers=[(evt.EVT_C_STORE, lambda _: stored.append(1) or 0)]
    )
    site = {"PHASECYCLE_DICOM_DIR": str(tmp_path), "PHASECYCLE_PACS": f"A@127.0.0.1:{pacs.server_address[1]}"}
    try:
        with gadget("auto", env=os.environ | site) as connection:
            connection.sendall(configuration() + scan_bytes(several_slices(3)))
            connection.close()
    finally:
        pacs.shutdown()
    assert len(stored) == 6
