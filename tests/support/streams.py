"""Raw scans built on the ismrmrd package's record layout, independently of phasecycle's simulator."""

import io
import re
from contextlib import closing
from dataclasses import dataclass

import ismrmrd
import numpy as np
import pydicom
from ismrmrd.hdf5 import acquisition_header_dtype

from gadgets.applications import installed
from gadgets.mrd.header import Header
from gadgets.mrd.readouts import Readout
from gadgets.pipeline.planner import Planner
from gadgets.pipeline.stream import Pipeline
from gadgets.settings import TABLE, parse_settings
from phasecycle.export.destinations import Destinations
from tests.support.arrays import blobs, every, falling_density, gaussian, kspace_of, pipe_phantom, with_phase

COUNTERS = ("phase", "set", "contrast", "kspace_encode_step_2", "kspace_encode_step_1")
DWELL_US = 0.5  # so short that these instant readouts are honest
TRUTH = blobs((1, 48, 40))


def flag(name):
    return np.uint64(2 ** (getattr(ismrmrd, f"ACQ_{name}") - 1))


def settings_of(**values):
    return parse_settings({name: str(value) for name, value in values.items()})


def changes_in(settings):
    """What differs from its default, for any application."""
    seen = [vars(settings) | vars(settings.options_of(name)) for name in installed()]
    return {
        name: values[name]
        for values in seen
        for name, entry in TABLE.items()
        if values.get(name, entry.default) != entry.default
    }


@dataclass
class Stream:
    xml: str
    heads: np.ndarray
    data: list
    paths: list | None = None  # stored trajectories

    @property
    def index(self):
        return self.heads["idx"]

    @property
    def lines(self):
        return self.index["kspace_encode_step_1"]

    def __getitem__(self, which):
        rows = np.arange(len(self.data))[which]
        return Stream(
            self.xml,
            self.heads[rows],
            [self.data[row] for row in rows],
            self.paths and [self.paths[row] for row in rows],
        )

    def __add__(self, other):
        paths = self.paths and other.paths and self.paths + other.paths
        return Stream(self.xml, np.concatenate([self.heads, other.heads]), self.data + other.data, paths)

    def changed(self, samples=lambda data: data, **fields):
        """A copy with other samples, header fields or counters."""
        heads = self.heads.copy()
        for name, value in fields.items():
            (heads if name in heads.dtype.names else heads["idx"])[name] = value
        return Stream(self.xml, heads, [samples(data) for data in self.data], self.paths)

    def storing(self, change):
        """A copy with other trajectories."""
        return Stream(self.xml, self.heads, self.data, [change(path) for path in self.paths])

    def edited(self, pattern, replacement):
        xml, count = re.subn(pattern, lambda _: replacement, self.xml, count=1)
        assert count, pattern
        return Stream(xml, self.heads, self.data, self.paths)

    def declaring(self, counter, count):
        return self.edited("</encodingLimits>", limit(counter, count) + "</encodingLimits>")

    def with_parameters(self, **values):
        entries = (
            f"<userParameterDouble><name>{k}</name><value>{v}</value></userParameterDouble>" for k, v in values.items()
        )
        return self.edited("</ismrmrdHeader>", f"<userParameters>{''.join(entries)}</userParameters></ismrmrdHeader>")

    def noise_scan(self, sigma=0.002):
        random = np.random.default_rng(3)
        return self[:4].changed(
            lambda data: gaussian(random, (len(data), 200), sigma), flags=flag("IS_NOISE_MEASUREMENT")
        )

    def readouts(self):
        for head, data, path in zip(self.heads.copy(), self.data, self.paths or [None] * len(self.data), strict=True):
            head["active_channels"], head["number_of_samples"] = data.shape
            head["trajectory_dimensions"] = 0 if path is None else path.shape[1]
            yield Readout(head.tobytes(), np.ascontiguousarray(data, "c8"), None if path is None else path.astype("f4"))

    def write(self, path, group="dataset"):
        with closing(ismrmrd.Dataset(str(path), group)) as file:
            file.write_xml_header(self.xml.encode())
            for head, data, points in self.readouts():
                acquisition = ismrmrd.Acquisition(head)
                acquisition.data[:] = data
                if points is not None:
                    acquisition.traj[:] = points
                file.append_acquisition(acquisition)
        return path

    def reconstruct(self, **settings):
        chosen = settings_of(**{"device": "cpu"} | settings)
        return Images(Pipeline(Planner(Header(self.xml.encode()), chosen)).images(self.readouts()))


class Images(list):
    def of(self, role="magnitude", **counters):
        return [i for i in self if i.role == role and all(i.head[name] == value for name, value in counters.items())]

    def volume(self, role="magnitude", **counters):
        return np.array([image.values() for image in sorted(self.of(role, **counters), key=lambda image: image.height)])

    @property
    def warnings(self):
        return " ".join({text for image in self for text in image.meta.get("PhaseCycleWarnings", [])})


def limit(counter, count, centre=0):
    return f"<{counter}><minimum>0</minimum><maximum>{count - 1}</maximum><center>{centre}</center></{counter}>"


def space(name, shape, fov):
    matrix, size = ("".join(f"<{a}>{v}</{a}>" for a, v in zip("zyx", triple, strict=True)) for triple in (shape, fov))
    ordered = ("".join(sorted(re.findall(r"<\w>.*?</\w>", text))) for text in (matrix, size))
    return "<{0}><matrixSize>{1}</matrixSize><fieldOfView_mm>{2}</fieldOfView_mm></{0}>".format(name, *ordered)


def acquire(images, mask=True, voxel=(5, 2, 2), recon=None, recon_fov=None, te_ms=(4,), vendor="Acme", count=4):
    """Scan (frame, set, echo, z, y, x) images; leading axes may be left out. The mask broadcasts to all but x."""
    images = np.reshape(images, (1, 1, 1, *images.shape)[-6:])
    shape = images.shape[3:]
    kspace = kspace_of(images, 3, count)
    places = np.argwhere(np.broadcast_to(mask, images.shape[:5]))
    heads = np.zeros(len(places), acquisition_header_dtype)
    heads["version"], heads["sample_time_us"], heads["center_sample"] = 1, DWELL_US, shape[2] // 2
    heads["read_dir"], heads["phase_dir"], heads["slice_dir"] = np.eye(3)
    for name, column in zip(COUNTERS, places.T, strict=True):
        heads["idx"][name] = column
    heads["physiology_time_stamp"][:, 0] = 20 * places[:, 0]
    heads["flags"][-1] = flag("LAST_IN_SLICE")
    recon = recon or shape
    limits = limit("kspace_encoding_step_1", shape[1], shape[1] // 2) + limit(
        "kspace_encoding_step_2", shape[0], shape[0] // 2
    )
    limits += "".join(limit(name, n) for name, n in zip(COUNTERS, images.shape[:3], strict=False) if n > 1)
    xml = (
        '<?xml version="1.0"?><ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">'
        "<subjectInformation><patientName>Secret^Name</patientName><patientID>Secret42</patientID></subjectInformation>"
        "<measurementInformation><patientPosition>HFS</patientPosition><protocolName>test</protocolName></measurementInformation>"
        f"<acquisitionSystemInformation><systemVendor>{vendor}</systemVendor></acquisitionSystemInformation>"
        "<experimentalConditions><H1resonanceFrequency_Hz>127732434</H1resonanceFrequency_Hz></experimentalConditions>"
        f"<encoding>{space('encodedSpace', shape, np.multiply(shape, voxel))}"
        f"{space('reconSpace', recon, recon_fov or np.multiply(recon, voxel))}"
        f"<encodingLimits>{limits}</encodingLimits><trajectory>cartesian</trajectory></encoding>"
        f"<sequenceParameters><TR>9</TR>{''.join(f'<TE>{te}</TE>' for te in te_ms)}</sequenceParameters>"
        "</ismrmrdHeader>"
    )
    return Stream(xml, heads, [kspace[t, s, e, :, z, y] for t, s, e, z, y in places])


def plain(truth=TRUTH, **options):
    """Twofold undersampled, with 3/4 partial Fourier."""
    lines = truth.shape[1]
    return acquire(with_phase(truth), every(2, lines) & (np.arange(lines) >= lines // 4), **options)


def several_slices(count, stream=None):
    """Slice n is n + 1 times as bright."""
    one = (stream or plain()).declaring("slice", count)
    slices = [one.changed(lambda data, n=n: data * (n + 1), slice=n, position=(0, 0, 6 * n)) for n in range(count)]
    return sum(slices[1:], slices[0])


def write_images(path, document, images):
    Destinations(path).save(Header(document), images)


def real_time(frames, acceleration=8, sets=2, frame_ms=40):
    """A pulsing pipe with a repetition for each frame, and its (frame, y, x) velocity at a VENC of 100."""
    magnitude, profile = (volume[1:2] for volume in pipe_phantom((2, 64, 32), (1, 0, 0)))
    truth = np.multiply.outer(15 + 65 * np.sin(np.pi * np.arange(frames) / 21) ** 6, profile)
    images = with_phase(magnitude) * np.exp(1j * np.pi / 100 * np.stack([truth, 0 * truth][:sets][::-1], axis=1))
    stream = acquire(images[:, :, None], falling_density((frames, sets, 1, 1, 64), acceleration, 2), count=8)
    frame = stream.index["phase"].copy()
    stamps = 1000 + np.arange(len(frame)) * frames / len(frame) * frame_ms / 2.5
    flags = np.where(np.diff(frame, append=frames), flag("LAST_IN_REPETITION"), np.uint64(0))
    stream = stream.changed(
        repetition=frame, phase=0, physiology_time_stamp=0, acquisition_time_stamp=stamps, flags=flags
    )
    stream = stream.edited("<phase>.*</phase>", limit("repetition", frames))
    return stream.with_parameters(VENC_0=100), truth[:, 0]


def dicom_of(encoder, image):
    return pydicom.dcmread(io.BytesIO(encoder.file_of(image)))
