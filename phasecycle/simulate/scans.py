"""A simulated scanner: it makes readouts one image at a time, so that scans larger than memory are possible."""

import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, ndimage

from gadgets.mrd import readouts as flags
from gadgets.mrd.compose import header_of, limit, parameters, space
from gadgets.mrd.readouts import TICK_MS, Readout, heads_for
from phasecycle.simulate import clock, paths, phantoms
from phasecycle.simulate.echoes import FattyBody, LeanBody
from phasecycle.simulate.flow import BodyWithVessel
from phasecycle.simulate.subject import Setup, Subject, Volumes, echo_train
from recon.encodings.base import SPARSE
from recon.models.echoes import MHZ_PER_TESLA

CALIBRATION_WIDTH = 24  # as most protocols have it
CYCLE_MS = 800.0  # 75 beats a minute
SPIN_ECHO_MS = 80.0
NOISE_READOUTS = 16
Noise = Callable[[int, int], np.ndarray]  # gives so many readouts of so many samples, for all coils
SUBJECTS = {"partial_fourier": Subject, "water_fat": FattyBody, "field_map": LeanBody, "flow": BodyWithVessel}


class _Sampled(NamedTuple):
    partition: np.ndarray
    line: np.ndarray
    data: np.ndarray  # (readout, coil, sample)
    points: np.ndarray | None  # the trajectory of each line


@dataclass(frozen=True, kw_only=True)
class Simulation(Setup):
    coils: int = 8
    acceleration: float = 2
    fraction: float = 1.0  # of the phase-encode lines that partial Fourier keeps
    slices: int = 1
    noise: float = 0.01
    oversampling: int = 2
    tr_ms: float = 5.0
    surface_coils: bool = False  # else a ring that shades nothing
    trajectory: str = "cartesian"  # or radial, spiral or radial_3d
    shots: int | None = None  # for each image or partition; by default as `acceleration` leaves
    gradient_delay: float = 0.0  # of spokes, in samples along x; along y it is half as long
    dwell_us: float | None = None  # by default a readout is an instant
    breathing_mm: float = 0.0  # how far the body moves along y between spokes
    bipolar: bool = False  # every second echo's lines run backwards, and are flagged
    first_echo_phase: float = 0.0  # radians at the isocentre; eddy currents make it slope along the readout
    train_phases: tuple[float, ...] = (0.0,)  # radians, of each interleaved echo train; with two, of odd and even

    @cached_property
    def subject(self) -> Subject:
        return SUBJECTS[self.application](self)

    def coil_maps(self) -> np.ndarray:
        return (phantoms.surface_loops if self.surface_coils else phantoms.coil_maps)(self.shape, self.coils)

    def truth(self) -> Volumes:
        """Every slice shows the same. Intensities are shaded as the coils shade them."""
        return self.subject.truth(
            np.sqrt(sum(abs(coil) ** 2 for coil in self.coil_maps())) if self.surface_coils else 1
        )

    def score(self, images: Volumes) -> dict[str, float]:
        """How far a reconstruction is from the truth."""
        return self.subject.score(images, self.truth())

    def image(self, frame: int = 0, encode: int = 0, echo: int = 0, lag_ms: float = 0.0) -> np.ndarray:
        error = self.train_phases[echo % len(self.train_phases)]
        if echo == 0:
            error += self.first_echo_phase * (1 - phantoms.coordinates(self.shape)[2] / 2)
        return (self.subject.image(frame, encode, self.te_ms[echo] + lag_ms) * np.exp(1j * error)).astype("c8")

    def _over_readout(self, ticks: np.ndarray, frame: int, encode: int, echo: int) -> Iterator[tuple[np.ndarray, Any]]:
        """Images during a readout, each with its share of the samples at these ticks from the echo."""
        fastest_hz = self.subject.fastest_ppm * MHZ_PER_TESLA * self.field_t
        for lag_ms, shares in clock.moments(ticks * (self.dwell_us or 0) / 1e3, fastest_hz):
            yield self.image(frame, encode, echo, lag_ms), shares

    def mask(self, frame: int = 0, encode: int = 0, echo: int = 0) -> np.ndarray:
        """(z, y): even steps for a still 2D slice, else a random pattern of its own for each image."""
        nz, ny, _ = self.shape
        z, y = np.ogrid[-(nz // 2) : nz - nz // 2, -(ny // 2) : ny - ny // 2]
        width = min(CALIBRATION_WIDTH if self.frames == 1 else 8, max(8, ny // 4))
        if self.frames > 1 and self.acceleration > SPARSE:  # the frames together calibrate the coils
            width = 2
        centre = (abs(z + 0.5) < width / 2) & (abs(y + 0.5) < width / 2)
        if nz == 1 and self.frames == 1:
            mask = centre | ((y + echo) % round(self.acceleration) == 0)
        else:
            random = np.random.default_rng([self.seed, frame, encode, echo])
            score = random.random((nz, ny)) * (1 + 5 * np.hypot(z / nz, y / ny)) ** 1.5 * ~centre
            mask = score <= np.quantile(score, 1 / self.acceleration)
        return np.asarray(mask & (y + ny // 2 >= round(ny * (1 - self.fraction))))

    @property
    def parameters(self) -> dict[str, int]:
        """The header's user parameters."""
        return self.subject.parameters

    def _noise_source(self) -> Noise:
        random = np.random.default_rng([self.seed, 1])
        mixing = 0.25 ** abs(np.subtract.outer(*[np.arange(self.coils)] * 2))  # neighbouring coils share noise
        mixing = (self.noise / np.sqrt(2) * np.linalg.cholesky(mixing)).astype("c8")

        def noise(count: int, length: int) -> np.ndarray:
            return np.asarray(mixing @ random.standard_normal((count, self.coils, 2 * length), "f4").view("c8"))

        return noise

    def _noise_scan(self, noise: Noise) -> Iterator[Readout]:
        heads = self._heads(data := noise(NOISE_READOUTS, 256), 0, 0)
        heads["flags"] = flags.NOISE
        return (Readout(head.tobytes(), line) for head, line in zip(heads, data, strict=True))

    def readouts(self) -> Iterator[Readout]:
        noise = self._noise_source()
        maps = self.coil_maps()
        counter = NOISE_READOUTS
        yield from self._noise_scan(noise)
        counts = self.slices, self.frames, self.subject.sets, len(self.te_ms)
        for image in np.ndindex(counts):
            z, y, data, points = (self._lines if self.trajectory == "cartesian" else self._shots)(maps, *image[1:])
            data += noise(len(z), data.shape[2])
            heads = self._heads(data, counter, image[0])
            index = heads["idx"]
            is_last = np.add(image, 1) == counts
            index["slice"], index["phase"], index["set"], index["contrast"] = image
            index["kspace_encode_step_2"] = z
            index["kspace_encode_step_1"] = y
            heads["physiology_time_stamp"][:, 0] = round(image[1] * CYCLE_MS / self.frames / TICK_MS)
            heads["flags"][-1] = flags.LAST_IN_SLICE * is_last[1:].all() | flags.LAST_IN_MEASUREMENT * is_last.all()
            heads["flags"][0] |= np.uint64(flags.FIRST_IN_SLICE * (not any(image[1:])))
            if self._runs_backwards(image[3]):
                heads["flags"] |= flags.REVERSE
            if self.breathing_mm:
                heads["acquisition_time_stamp"] = 1000 + y * round(1e3 * clock.SPOKE_S / TICK_MS)
            counter += len(data)
            if points is None:
                yield from (Readout(head.tobytes(), line) for head, line in zip(heads, data, strict=True))
                continue
            heads["trajectory_dimensions"] = points.shape[2]
            heads["center_sample"] = (points[0] ** 2).sum(1).argmin()
            yield from (Readout(head.tobytes(), line, points[n]) for head, line, n in zip(heads, data, y, strict=True))

    def _lines(self, maps: np.ndarray, frame: int, encode: int, echo: int) -> _Sampled:
        nz, ny, nx = self.shape
        samples = self.shape[2] * self.oversampling
        z, y = np.nonzero(self.mask(frame, encode, echo))
        data = np.zeros((len(z), self.coils, samples), "c8")
        padded = np.zeros((nz, ny, samples), "c8")
        way = -1 if self._runs_backwards(echo) else 1
        for volume, shares in self._over_readout(way * (np.arange(samples) - samples // 2), frame, encode, echo):
            for coil in range(self.coils):
                padded[..., samples // 2 - nx // 2 :][..., :nx] = volume * maps[coil]
                data[:, coil] += shares * fft.fftshift(fft.fftn(fft.ifftshift(padded), norm="ortho", workers=-1))[z, y]
        return _Sampled(z, y, np.ascontiguousarray(data[..., ::way]), None)

    def _runs_backwards(self, echo: int) -> bool:
        return self.bipolar and echo % 2 == 1

    def _shots(self, maps: np.ndarray, frame: int, encode: int, echo: int) -> _Sampled:
        """Each frame and echo has shots of its own."""
        turn = frame * len(self.te_ms) + echo
        points = paths.shots(self.trajectory, self.shape, self._shot_count, turn, self.oversampling)
        late = 0 if self.trajectory == "spiral" else self.gradient_delay * np.array([1, 0.5, 0.5])[: points.shape[2]]
        played = points + late * (points[:, 1:2] - points[:, :1])
        lifts = self.breathing_mm * clock.breath(len(points))
        data = np.zeros((self.shape[0] if points.shape[2] == 2 else 1, len(points), self.coils, points.shape[1]), "c8")
        ticks = np.arange(points.shape[1]) - (points[0] ** 2).sum(axis=1).argmin()
        for volume, shares in self._over_readout(ticks, frame, encode, echo):
            for lift_mm in np.unique(lifts):
                moved = ndimage.shift(volume, (0, lift_mm / self.voxel_mm[1], 0), order=1) if lift_mm else volume
                data[:, lifts == lift_mm] += shares * paths.sample(moved * maps, played[lifts == lift_mm])
        z, shot = np.indices(data.shape[:2]).reshape(2, -1)
        return _Sampled(z, shot, data.reshape(-1, *data.shape[2:]), points)

    @property
    def _shot_count(self) -> int:
        return self.shots or max(1, round(paths.nyquist_shots(self.trajectory, self.shape) / self.acceleration))

    def _heads(self, data: np.ndarray, counter: int, slice_number: int) -> np.ndarray:
        heads = heads_for(data)
        heads["sample_time_us"] = self.dwell_us or clock.INSTANT_US
        heads["scan_counter"] = counter + np.arange(len(data))
        heads["acquisition_time_stamp"] = 1000 + heads["scan_counter"] * self.tr_ms / TICK_MS
        heads["read_dir"], heads["phase_dir"], heads["slice_dir"] = np.eye(3)
        heads["position"][:, 2] = (slice_number - self.slices // 2) * self.voxel_mm[0] * self.shape[0]
        return heads

    def _uid(self, purpose: str) -> str:
        """Equal simulations get equal files, and others a study of their own."""
        return f"2.25.{uuid.uuid5(uuid.NAMESPACE_OID, f'{purpose} {self!r}').int}"

    def header(self) -> bytes:
        nz, ny, nx = self.shape
        lines = ny if self.trajectory == "cartesian" else self._shot_count
        partitions = 1 if self.trajectory == "radial_3d" else nz
        encoded, shown = (
            space(matrix, tuple(np.multiply(matrix, self.voxel_mm[::-1]).tolist()))
            for matrix in ((nx * self.oversampling, ny, nz), (nx, ny, nz))
        )
        # Gadgetron's NoiseAdjust fails without a patient and a measurement id.
        return header_of(
            subjectInformation={"patientName": "Phantom^Simulated", "patientID": "simulated"},
            studyInformation={"studyInstanceUID": self._uid("study")},
            measurementInformation={
                "measurementID": f"simulated{self.seed}",
                "patientPosition": "HFS",
                "protocolName": self.application,
                "frameOfReferenceUID": self._uid("frame"),
            },
            acquisitionSystemInformation={
                "systemVendor": "phasecycle",
                "systemFieldStrength_T": self.field_t,
                "receiverChannels": self.coils,
            },
            experimentalConditions={"H1resonanceFrequency_Hz": round(MHZ_PER_TESLA * 1e6 * self.field_t)},
            encoding={
                "encodedSpace": encoded,
                "reconSpace": shown,
                "encodingLimits": {
                    "kspace_encoding_step_1": limit(lines, lines // 2),
                    "kspace_encoding_step_2": limit(partitions, partitions // 2),
                    "slice": limit(self.slices),
                    "contrast": limit(len(self.te_ms)),
                    "phase": limit(self.frames),
                    "set": limit(self.subject.sets),
                },
                "trajectory": self.trajectory.removesuffix("_3d"),
            },
            sequenceParameters={
                "TR": self.tr_ms,
                "TE": [SPIN_ECHO_MS if self.is_spin_echo else te for te in self.te_ms],
                "sequence_type": "TurboSpinEcho" if self.is_spin_echo else None,
            },
            userParameters=parameters(**self.parameters) if self.parameters else None,
        ).document


CASES = {
    "flow": Simulation("flow", (1, 128, 128), acceleration=4, frames=20, noise=0.02),
    "flow_4d": Simulation("flow", (40, 40, 48), acceleration=4, frames=8, noise=0.03, oversampling=1),
    "water_fat": Simulation("water_fat", acceleration=3, fraction=3 / 4, te_ms=echo_train(6)),
    "field_map": Simulation("field_map", te_ms=(4.92, 7.38), field_t=2.89),
    "partial_fourier": Simulation(fraction=5 / 8),
}
