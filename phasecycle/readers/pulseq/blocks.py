"""What one block of a sequence plays, and the integrals of its gradients. Most blocks recur."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)  # two points of a step give a cubic's integral exactly


class Integrals(NamedTuple):
    """Of the gradients in Hz/m, up to some time."""

    area: np.ndarray  # (3,) in 1/m
    moment: np.ndarray  # (3,) in s/m: the first
    products: np.ndarray  # (3, 3): of each pair, which make the concomitant field

    @classmethod
    def zero(cls) -> "Integrals":
        return cls(np.zeros(3), np.zeros(3), np.zeros((3, 3)))

    def then(self, more: "Integrals", start_s: float, sign: int = 1) -> "Integrals":
        """With those of a block that begins at this time."""
        moment = more.moment + start_s * more.area
        return Integrals(
            self.area + sign * more.area, self.moment + sign * moment, self.products + sign * more.products
        )

    def negated(self) -> "Integrals":
        return Integrals(-self.area, -self.moment, -self.products)


@dataclass(frozen=True)
class Pulse:
    use: str
    centre_s: float
    before: Integrals  # of its block, up to its centre
    offset_mm: np.ndarray  # where its frequency puts the slice
    gradient: float  # at its centre, in Hz/m
    event: Any

    @property
    def flip_angle_deg(self) -> float:
        signal = self.event.signal
        return 360 * float(abs(np.sum((signal[1:] + signal[:-1]) / 2 * np.diff(self.event.t))))

    @property
    def thickness_mm(self) -> float | None:
        """At half the height of its spectrum."""
        if self.gradient < 1 or not np.ptp(self.event.t):
            return None
        times = np.linspace(self.event.t[0], self.event.t[-1], 1024)
        spectrum = abs(np.fft.fft(np.interp(times, self.event.t, self.event.signal), 64 * len(times)))
        hertz = np.mean(spectrum > spectrum.max() / 2) / (times[1] - times[0])
        return 1e3 * float(hertz) / self.gradient

    @property
    def saturates_fat(self) -> bool:
        is_off_resonance = self.event.freq_offset or getattr(self.event, "freq_ppm", 0)
        return bool(self.use == "saturation" and is_off_resonance and self.gradient < 1)


class Block:
    def __init__(self, played: Any, duration_s: float, rotation: np.ndarray) -> None:
        """`played` is PyPulseq's block."""
        from pypulseq import calc_rf_center

        self.duration_s = duration_s
        self.labels = list((played.label or {}).values())
        triggers = (getattr(played, name, None) or {} for name in ("trig", "trigger"))
        self.waits_for_trigger = any(one.type == "trigger" for events in triggers for one in events.values())
        self.soft_delay = getattr(getattr(played, "soft_delay", None), "hint", "")
        adc = played.adc
        self.sample_s = np.zeros(0) if adc is None else adc.delay + (np.arange(adc.num_samples) + 0.5) * adc.dwell
        centre_s = 0.0 if played.rf is None else played.rf.delay + calc_rf_center(played.rf)[0]
        waves = [_corners(gradient) for gradient in (played.gx, played.gy, played.gz)]

        def gradients(times: np.ndarray) -> np.ndarray:
            return np.asarray(np.stack([np.interp(times, *wave, 0, 0) for wave in waves], axis=-1) @ rotation.T)

        knots = np.unique(np.concatenate([[0, centre_s, duration_s], self.sample_s, *(wave[0] for wave in waves)]))
        times = knots[:-1, None] + np.diff(knots)[:, None] * GAUSS
        values = gradients(times)  # (step, 2, axis)
        terms = values, values * times[..., None], values[..., None] * values[..., None, :]
        steps = (np.einsum("sg...,s->s...", term, np.diff(knots) / 2) for term in terms)
        sums = [np.concatenate([np.zeros((1, *step.shape[1:])), step.cumsum(axis=0)]) for step in steps]

        def up_to(time: float) -> Integrals:
            return Integrals(*(one[np.searchsorted(knots, time)].copy() for one in sums))

        self.whole = up_to(knots[-1])
        self.areas = sums[0][np.searchsorted(knots, self.sample_s)]  # (sample, 3)
        self.to_readout = up_to(self.sample_s[0] if len(self.sample_s) else 0)
        self.pulse = None
        if played.rf is not None:
            hz_per_m = gradients(np.array(centre_s))
            size = float(np.linalg.norm(hz_per_m))
            offset_mm = np.round(1e3 * played.rf.freq_offset * hz_per_m / (size**2 if size > 1 else np.inf), 2)
            self.pulse = Pulse(played.rf.use, centre_s, up_to(centre_s), offset_mm, size, played.rf)


def _corners(gradient: Any) -> tuple[np.ndarray, np.ndarray]:
    """The times and the amplitudes between which it is linear."""
    if gradient is None:
        return np.zeros(1), np.zeros(1)
    if gradient.type == "trap":
        times = np.cumsum([gradient.delay, gradient.rise_time, gradient.flat_time, gradient.fall_time])
        return times, gradient.amplitude * np.array([0, 1, 1, 0])
    if gradient.tt[0] < 1e-9:  # an extended trapezoid
        return gradient.delay + gradient.tt, gradient.waveform
    times = np.concatenate([[0], gradient.tt, [gradient.shape_dur]])
    return gradient.delay + times, np.concatenate([[gradient.first], gradient.waveform, [gradient.last]])
