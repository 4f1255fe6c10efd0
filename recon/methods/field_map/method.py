"""The field and R2* of tissue without fat, jointly from multi-echo k-space."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from recon.arrays import dwell_time, measure, on_own_device
from recon.backends import Array, Backend, backend_of, to_host
from recon.checks import CLEAR_SIGNAL, QUIETEST_NOISE, RINGING
from recon.coils.calibration import Measurement
from recon.encodings.base import Encoding
from recon.errors import ImplausibleError, InputError
from recon.findings import warn
from recon.methods.echoes import AMOUNT_WEIGHT, EchoFit
from recon.models.base import Variable
from recon.models.echoes import Echoes, EchoOptions, EchoProtocol
from recon.models.species import DECAY, FIELD, PHASE, WATER, SpeciesModel
from recon.options import options_from
from recon.problem import Problem
from recon.smoothness.unwrapping import unwrap

ECHO_SPACING_MS = 0.02, 200  # outside this, the times are in the wrong unit


@dataclass(frozen=True)
class FieldMapImages:
    magnitude: Array  # of each echo
    phase: Array  # likewise, in radians
    field_map: Array  # Hz, unwrapped, with its median over the object nearest zero
    r2star: Array | None  # 1/s; from three echoes on
    misfit: Array  # what the model leaves unexplained of each echo's samples, in units of the noise


@on_own_device
def field_map(
    kspace: Array,
    mask: Array | None = None,
    *,
    te_ms: Sequence[float],
    reversed_echoes: Sequence[bool] | None = None,
    dwell_us: float | None = None,
    coord: Array | None = None,
    shape: Sequence[int] | None = None,
    noise_covariance: np.ndarray | None = None,
    **options: Any,
) -> FieldMapImages:
    """Map the field of (echo, coil, [z,] y, x) k-space. `magnitude` and `phase` keep the echo axis."""
    given = measure(kspace, mask, noise_covariance, ("echo",), coord, shape)
    reconstruct = partial(
        reconstruct_field_map, protocol=EchoProtocol(te_ms, reversed_echoes, dwell_us=dwell_time(dwell_us))
    )
    each_echo = dict.fromkeys(("magnitude", "phase", "misfit"), (len(te_ms),))
    return given.run(reconstruct, options_from(EchoOptions, options), **each_echo)


def plan_water_echoes(te_ms: Sequence[float], options: EchoOptions) -> Echoes:
    steps = np.diff(te_ms)
    if len(te_ms) < 2 or not (te_ms[0] > 0 and ECHO_SPACING_MS[0] <= steps.min() <= steps.max() <= ECHO_SPACING_MS[1]):
        listed = ", ".join(f"{te:g}" for te in te_ms[:12])
        raise ImplausibleError(f"The echo times {listed} ms are implausible", remedy="set te_ms to rising times, in ms")
    if options.solver == "reference":
        raise InputError("The reference solver has no model for field maps; set solver=fast.")
    # Decay is fitted even where it is not reported, since each echo has a magnitude of its own.
    return Echoes.without_fat(np.asarray(te_ms, float), decays=True, sign=options.precession or 1)


def reconstruct_field_map(
    measurements: Sequence[Measurement], options: EchoOptions, backend: Backend, protocol: EchoProtocol
) -> FieldMapImages:
    """Echo images are (echo, frame, x, z, y), and maps (frame, x, z, y)."""
    echoes, count = plan_water_echoes(protocol.te_ms, options), len(protocol.te_ms)
    wants_r2star = options.wants_r2star(count)
    problem, fit, (images, field, decay) = _WaterFit(echoes, options, protocol).run(measurements, backend)
    xp, noise = problem.home.xp, max(problem.noise, QUIETEST_NOISE)
    power = abs(images) ** 2
    signal = xp.sqrt(power.sum(axis=0))
    second = signal[-1] > signal[0]  # where tissue folds over, the brighter one is shown
    signal, field, decay = (xp.where(second, values[-1], values[0]) for values in (signal, field, decay))
    tissue = signal > CLEAR_SIGNAL * noise + RINGING * math.sqrt(count)
    if echoes.period:
        weights = xp.minimum(signal / math.sqrt(count), 0.5) ** 2 * tissue + 1e-4
        field = xp.stack([_centred(unwrap(*one), inside) for *one, inside in zip(field, weights, tissue, strict=True)])
    return FieldMapImages(
        magnitude=xp.sqrt(power.sum(axis=1)) * problem.scale,
        phase=xp.angle(images[:, 0]),
        field_map=echoes.sign * field / (2 * math.pi * echoes.unit_s) * tissue,
        r2star=decay / echoes.unit_s * tissue if wants_r2star else None,
        misfit=problem.judge(fit),
    )


class _WaterFit(EchoFit):
    initial_iterations = 30  # leftover aliases would outshine the late echoes of fast decay, and mislead its field

    def start(self, initial: Array, problem: Problem) -> tuple[Array, Array]:
        xp, offsets = problem.home.xp, _odd_even_phases(initial[:, 0, 0], self.echoes, self.protocol.reversed_echoes)
        start = xp.empty((2, *initial.shape[1:]), "f4")
        for maps, frame in np.ndindex(*initial.shape[1:3]):
            start[:, maps, frame] = _starting_maps(initial[:, maps, frame] * xp.exp(-1j * offsets), self.echoes)
        return start, offsets

    def variables(self, unknowns: Array, encoding: Encoding) -> list[Variable]:
        size, phase, spread = self.options.magnitude_weight, self.options.phase_weight, self.echoes.spread
        return [
            self.variable(unknowns[WATER], encoding, AMOUNT_WEIGHT * size, WATER),
            self.variable(unknowns[PHASE], encoding, phase, PHASE, cyclic=True),
            self.variable(unknowns[FIELD], encoding, phase / spread, FIELD, cyclic=bool(self.echoes.period)),
            self.variable(unknowns[DECAY], encoding, size / spread, DECAY),
        ]

    def results(self, model: SpeciesModel, images: Array, encoding: Encoding) -> tuple[Array, ...]:
        return images * encoding.set_gains, model.unknowns[FIELD], model.unknowns[DECAY]


def _starting_maps(images: Array, echoes: Echoes) -> Array:
    """The field and the decay of (echo, x, z, y) images, from the steps between neighbouring echoes."""
    xp, gaps = backend_of(images).xp, np.diff(echoes.times)
    steps, power = images[1:] * images[:-1].conj(), abs(images) ** 2
    kept = abs(steps).sum(axis=0) / (power[:-1].sum(axis=0) + 1e-12)
    decay = xp.clip(-xp.log(kept + 1e-12), 0, echoes.fastest_decay)
    if echoes.period:
        return xp.stack([xp.angle(steps.sum(axis=0)), decay])
    # Uneven echoes see whole turns of the shortest step, so those must be right from the start.
    shortest, weights = int(gaps.argmin()), xp.minimum(power[0], 0.25) + 1e-4
    turned = _centred(unwrap(xp.angle(steps[shortest]), weights), weights > weights.mean())
    fields = [(turned + 2 * math.pi * turns) / float(gaps[shortest]) for turns in (0, -1, 1)]

    def agreement(field: Array) -> float:
        return float(
            sum((step * xp.exp(-1j * gap * field)).real.sum() for step, gap in zip(steps, gaps.tolist(), strict=True))
        )

    return xp.stack([max(fields, key=agreement), decay])


def _odd_even_phases(images: Array, echoes: Echoes, reversed_echoes: Sequence[bool] | None) -> Array:
    """The (echo, x, z, y) phase errors of a bipolar train: a constant, and a slope along the readout."""
    xp, offsets = backend_of(images).xp, backend_of(images).xp.zeros(images.shape, "f4")
    if reversed_echoes is None or len(set(reversed_echoes)) < 2:
        return offsets
    polarity = np.where(reversed_echoes, -1.0, 1.0)
    if len(images) == 2 or not echoes.period or polarity[0] != polarity[2] or polarity[0] == polarity[1]:
        warn(
            "bipolar_phase_in_field_map",
            "The odd/even phase error of these bipolar echoes cannot be told from the field, and stays in its map",
        )
        return offsets
    # The field drops out of the second difference of even steps, and the error remains four times.
    bend = to_host((images[0] * images[2] * images[1].conj() ** 2).sum(axis=(1, 2)))
    along = np.arange(len(bend)) - len(bend) // 2
    slope = np.angle(np.sum(bend[1:] * bend[:-1].conj()))
    error = (np.angle(bend @ np.exp(-1j * slope * along)) + slope * along) / (4 * polarity[0])
    return offsets + xp.asarray(np.outer(polarity, error).astype("f4"))[:, :, None, None]


def _centred(phase: Array, inside: Array) -> Array:
    """Remove the whole turns that bring the median over the object nearest zero."""
    values = to_host(phase[inside])
    return phase - 2 * math.pi * round(float(np.median(values)) / (2 * math.pi)) if len(values) else phase
