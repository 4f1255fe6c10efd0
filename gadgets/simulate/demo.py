"""Simulate each application, reconstruct it three ways, and draw the results beside the truth."""

from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
from scipy import fft

from gadgets import BUILT_IN
from gadgets.mrd.header import Header
from gadgets.mrd.images import Image
from gadgets.mrd.readouts import HEAD, NOISE, Readout
from gadgets.outputs.pictures import Panel, draw
from gadgets.pipeline.stream import Pipeline
from gadgets.settings import Settings
from gadgets.simulate.phantoms import pulse
from gadgets.simulate.scans import CASES, Simulation
from gadgets.simulate.subject import tissue_of


def volume_of(images: Iterable[Image], role: str) -> np.ndarray:
    """The (frame, z, y, x) values of one role."""
    chosen = sorted(
        (image for image in images if image.role == role), key=lambda image: (int(image.head["phase"]), image.height)
    )
    frames = len({int(image.head["phase"]) for image in chosen})
    return np.stack([image.values() for image in chosen]).reshape(frames, -1, *chosen[0].pixels.shape)


def zero_filled(scan: Simulation, readouts: list[Readout], frame: int) -> np.ndarray:
    """What a plain inverse FFT of one 2D frame gives."""
    _, ny, nx = scan.shape
    kspace = np.zeros((scan.subject.sets * len(scan.te_ms), scan.coils, ny, nx * scan.oversampling), "c8")
    for readout in readouts:
        head = np.frombuffer(readout.head, HEAD)[0]
        if not int(head["flags"]) & NOISE and head["idx"]["phase"] == frame:
            kspace[head["idx"]["set"] + head["idx"]["contrast"], :, head["idx"]["kspace_encode_step_1"]] = readout.data
    images = fft.fftshift(fft.ifft2(fft.ifftshift(kspace, (2, 3)), norm="ortho"), (2, 3))
    images = images[..., images.shape[-1] // 2 - nx // 2 :][..., :nx]
    return scan.subject.plain_result(images)


def run_demo(path: Path, say: Callable[[str], None]) -> None:
    rows = []
    for application in reversed(BUILT_IN):
        scan = CASES[application]
        if scan.subject.shown is None:
            continue
        role, unit, window = scan.subject.shown
        readouts, truth = list(scan.readouts()), scan.truth()
        results = {"zero-filled": np.array([[zero_filled(scan, readouts, frame)] for frame in range(scan.frames)])}
        for title, cycling in (("without cycling", False), ("with cycling", True)):
            images = Pipeline(Header(scan.header()), Settings(phase_cycling=cycling)).images(readouts)
            results[title] = volume_of(images, role)
        systole, shown = (int(pulse(scan.frames).argmax()), 0), tissue_of(truth)[0] if unit else 1
        rows.append([Panel(f"true {role.replace('_', ' ')}", truth[role][systole] * shown, window, unit)])
        for title, result in results.items():
            (value,) = scan.score({role: result}).values()
            figure = f"RMSE {value:.1f} {unit}" if unit else f"{value:.1f} dB"
            say(f"{application}, {title}: {figure}")
            rows[-1].append(Panel(f"{title}: {figure}", result[systole] * shown, window, unit))
    draw(path, rows)
