"""Map T2 from undersampled spin echoes, with a method of one's own.

python examples/own_method.py
"""

from typing import Any

import numpy as np

import phasecycle

LONGEST_T2_MS = 2000


class SpinEchoT2(phasecycle.Method):
    """Minimises 1/2 |y - A m_e exp(i p)|^2 plus wavelet priors: a magnitude for each echo, and one phase for all."""

    kspace_axes = ("echo",)

    def model(self, encoding: Any, initial: dict) -> phasecycle.PhaseModel:
        images = encoding.adjoint  # zero-filled, as (echo, map set, frame, x, z, y)
        echoes, phase = len(images), encoding.backend.xp.angle(images[:1])
        # Each echo is a species that only its own encode sees.
        return phasecycle.PhaseModel(abs(images), phase, np.ones((echoes, echoes, 1)), [], weights=np.eye(echoes))

    def regularisers(self, model: Any, encoding: Any) -> dict[str, phasecycle.Variable]:
        threshold, axes = max(encoding.noise, 0.01), encoding.image_axes
        on_magnitude, on_phase = (phasecycle.WaveletPrior("db2", axes=axes, seed=seed) for seed in (0, 1))
        return {
            "magnitude": phasecycle.Variable(model.magnitudes, on_magnitude, 0.3 * threshold),
            "phase": phasecycle.Variable(model.phases, on_phase, threshold, cyclic=True),
        }

    def estimates(self, model: Any, images: Any, encoding: Any, initial: dict) -> dict:
        return {"echoes": abs(images * encoding.set_gains)[:, 0]}

    def maps(self, estimates: dict, problem: Any) -> dict:
        xp, echoes, te_ms = problem.home.xp, estimates["echoes"], self.protocol.te_ms
        rate = xp.log((echoes[0] + 1e-6) / (echoes[-1] + 1e-6)) / (te_ms[-1] - te_ms[0])
        return {"magnitude": echoes * problem.scale, "t2": 1 / xp.maximum(rate, 1 / LONGEST_T2_MS)}

    def check(self, maps: dict, estimates: dict, problem: Any) -> None:
        first, last = estimates["echoes"][0], estimates["echoes"][-1]
        if float(last[first > 0.3].mean()) < 3 * problem.noise:
            phasecycle.doubt("faint_last_echo", "the last echo is lost in the noise", "use shorter echo times")


def simulate(te_ms: np.ndarray, t2_ms: np.ndarray, body: np.ndarray) -> np.ndarray:
    """(echo, coil, y, x) k-space, with 5/8 partial Fourier."""
    y, x = np.mgrid[-1:1:96j, -1:1:96j]
    coils = np.exp([x + 1j * y, -x + 2j * y, y - 1j * x, -y + 1j * x])
    images = (body * np.exp(6j * x - te_ms[:, None, None] / t2_ms))[:, None] * coils
    kspace = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(images, (-2, -1)), norm="ortho"), (-2, -1))
    kspace += np.random.default_rng(0).normal(0, 0.01, (*kspace.shape, 2)) @ [1, 1j]
    kspace[..., :36, :] = 0
    return kspace


if __name__ == "__main__":
    radius = np.hypot(*np.mgrid[-1:1:96j, -1:1:96j])
    te_ms, t2_ms = np.array([12.0, 24, 36, 48]), np.where(radius < 0.4, 120, 60)
    method = SpinEchoT2(protocol=phasecycle.Protocol(te_ms=tuple(te_ms)))
    result = phasecycle.run_method(method, simulate(te_ms, t2_ms, radius < 0.8))
    inner, outer = np.median(result.t2[radius < 0.35]), np.median(result.t2[(radius > 0.45) & (radius < 0.75)])
    print(f"T2 is {inner:.0f} and {outer:.0f} ms, for 120 and 60. Doubts: {result.doubts}")
