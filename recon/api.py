"""The functions on arrays. Arrays end in ([z,] y, x), with the readout last and k-space centred at N // 2.

They take NumPy or CuPy arrays and return the same kind. Findings go to the logger `phasecycle`, and into the result.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from recon.adoption import adoption_note
from recon.arrays import CallersKSpace, has_mirrored_echoes, measure, on_own_device, to_user, voxel_size
from recon.backends import Array, backend_of
from recon.encodings.base import Encoding
from recon.errors import InputError
from recon.first_look.coils import calibrate_coils
from recon.methods.base import Method
from recon.methods.field_map.method import FieldMap
from recon.methods.flow.method import Flow
from recon.methods.flow.schemes import FlowOptions, FlowProtocol, Scheme
from recon.methods.partial_fourier import PartialFourier
from recon.methods.water_fat.method import WaterFat
from recon.methods.water_fat.spectrum import WaterFatOptions
from recon.mirrored_echoes import MIRRORED
from recon.models.echoes import LONGEST_DWELL_US, EchoOptions
from recon.options import Options, choice, options_from
from recon.priors import Prior
from recon.protocol import POLARITIES, EchoProtocol, Protocol
from recon.result import Result
from recon.run import run
from recon.spelling import numbers


@on_own_device
def partial_fourier(
    kspace: Array,
    mask: Array | None = None,
    *,
    dwell_us: float | None = None,
    coord: Array | None = None,
    shape: Sequence[int] | None = None,
    noise_covariance: np.ndarray | None = None,
    coil_maps: Array | None = None,
    magnitude_prior: Prior | None = None,
    phase_prior: Prior | None = None,
    **options: Any,
) -> Result:
    """Reconstruct one image from undersampled or partial Fourier k-space.

    Args:
        kspace: Complex (coil, [z,] y, x).
        mask: Marks the measured samples, and broadcasts to k-space without its coil axis. By default those that are
            not zero.
        dwell_us: The time from one sample to the next. With it, spirals are focused.
        coord: For spokes and spirals: real ([shot,] sample, axis), as `run_method` describes. K-space then ends in
            ([shot,] sample).
        shape: With `coord`, the image's ([z,] y, x) matrix. By default the even one that the samples reach.
        noise_covariance: Complex (coil, coil), of one sample. By default the noise is estimated from k-space.
        coil_maps: Complex ([set,] coil, [z,] y, x), in place of ESPIRiT's. See `run_method`.
        magnitude_prior: Your own `Prior` on the magnitude. It sees one real ([z,] y, x) image at a time.
        phase_prior: Likewise on the phase, in radians.
        **options: The settings of the solver and the coil maps, such as `phase_cycling`.

    Returns:
        `magnitude`, and `phase` in radians relative to the coil maps' phase. Each is ([z,] y, x).

    Raises:
        InputError: The arrays do not fit each other or have no calibration region, or a setting is unknown or invalid.
    """
    given = measure(kspace, mask, noise_covariance, PartialFourier.kspace_axes, coord, shape, coil_maps)
    method = PartialFourier(options_from(Options, options), Protocol(dwell_us=_dwell_us(dwell_us)))
    return _run(method, given, magnitude=magnitude_prior, phase=phase_prior)


@on_own_device
def water_fat(
    kspace: Array,
    mask: Array | None = None,
    *,
    te_ms: Sequence[float],
    field_strength_t: float,
    voxel_mm: Sequence[float] | None = None,
    reversed_echoes: Sequence[bool] | None = None,
    readout_polarity: str = "flags",
    dwell_us: float | None = None,
    coord: Array | None = None,
    shape: Sequence[int] | None = None,
    noise_covariance: np.ndarray | None = None,
    coil_maps: Array | None = None,
    magnitude_prior: Prior | None = None,
    phase_prior: Prior | None = None,
    field_prior: Prior | None = None,
    r2star_prior: Prior | None = None,
    **options: Any,
) -> Result:
    """Separate water and fat, with the field and R2*, jointly from multi-echo k-space.

    Args:
        kspace: Complex (echo, coil, [z,] y, x), of 2 to 32 gradient echoes.
        mask: Marks the measured samples, and broadcasts to k-space without its coil axis. By default those that are
            not zero.
        te_ms: The time of each echo, or its shift from a spin echo.
        field_strength_t: The main field.
        voxel_mm: Along ([z,] y, x). By default 2 mm.
        reversed_echoes: For each echo, whether it was read backwards and has been flipped back along x.
        readout_polarity: `bipolar` flips every second echo here and marks it so, `monopolar` stops the search for
            reversed echoes that are not marked, and `flags` goes by `reversed_echoes`.
        dwell_us: The time from one sample to the next along the last axis. Without it, a readout is an instant.
        coord: For spokes and spirals: real ([shot,] sample, axis), as `run_method` describes. K-space then ends in
            ([shot,] sample).
        shape: With `coord`, the image's ([z,] y, x) matrix. By default the even one that the samples reach.
        noise_covariance: Complex (coil, coil), of one sample. By default the noise is estimated from k-space.
        coil_maps: Complex ([set,] coil, [z,] y, x), in place of ESPIRiT's. See `run_method`.
        magnitude_prior: Your own `Prior` on water and on fat. It sees one real ([z,] y, x) image at a time.
        phase_prior: Likewise on their common phase, in radians.
        field_prior: Likewise on the field, in radians per echo spacing.
        r2star_prior: Likewise on the decay, per echo spacing.
        **options: The settings of the solver and of water/fat, such as `fat_spectrum` or `precession`.

    Returns:
        `water`, `fat`, `in_phase`, `opposed_phase`, `fat_fraction` (%), `field_map` (Hz) and, from three echoes on,
            `r2star` (1/s) and `fit_error` (times the noise). Each is ([z,] y, x). Maps are NaN where they have no
            value, and None if they are withheld.

    Raises:
        InputError: The echo times or the field are implausible or cannot separate fat, or as for `partial_fourier`.
    """
    read = partial(measure, kspace, mask, noise_covariance, WaterFat.kspace_axes, coord, shape, coil_maps)
    given, protocol = _echoes(read, te_ms, voxel_mm, reversed_echoes, readout_polarity, dwell_us)
    protocol = replace(protocol, field_strength_t=_one_number("field_strength_t", field_strength_t))
    method = WaterFat(options_from(WaterFatOptions, options), protocol)
    return _run(method, given, magnitude=magnitude_prior, phase=phase_prior, field=field_prior, r2star=r2star_prior)


@on_own_device
def field_map(
    kspace: Array,
    mask: Array | None = None,
    *,
    te_ms: Sequence[float],
    voxel_mm: Sequence[float] | None = None,
    reversed_echoes: Sequence[bool] | None = None,
    readout_polarity: str = "flags",
    dwell_us: float | None = None,
    coord: Array | None = None,
    shape: Sequence[int] | None = None,
    noise_covariance: np.ndarray | None = None,
    coil_maps: Array | None = None,
    magnitude_prior: Prior | None = None,
    phase_prior: Prior | None = None,
    field_prior: Prior | None = None,
    r2star_prior: Prior | None = None,
    **options: Any,
) -> Result:
    """Map the field and R2* of tissue without fat, jointly from multi-echo k-space.

    Args:
        kspace: Complex (echo, coil, [z,] y, x), of two or more gradient echoes.
        mask: Marks the measured samples, and broadcasts to k-space without its coil axis. By default those that are
            not zero.
        te_ms: The time of each echo, rising.
        voxel_mm: Along ([z,] y, x). By default 2 mm.
        reversed_echoes: For each echo, whether it was read backwards and has been flipped back along x.
        readout_polarity: `bipolar` flips every second echo here and marks it so, `monopolar` stops the search for
            reversed echoes that are not marked, and `flags` goes by `reversed_echoes`.
        dwell_us: The time from one sample to the next along the last axis. Without it, a readout is an instant.
        coord: For spokes and spirals: real ([shot,] sample, axis), as `run_method` describes. K-space then ends in
            ([shot,] sample).
        shape: With `coord`, the image's ([z,] y, x) matrix. By default the even one that the samples reach.
        noise_covariance: Complex (coil, coil), of one sample. By default the noise is estimated from k-space.
        coil_maps: Complex ([set,] coil, [z,] y, x), in place of ESPIRiT's. See `run_method`.
        magnitude_prior: Your own `Prior` on the magnitude. It sees one real ([z,] y, x) image at a time.
        phase_prior: Likewise on the phase, in radians.
        field_prior: Likewise on the field, in radians per echo spacing.
        r2star_prior: Likewise on the decay, per echo spacing.
        **options: The settings of the solver and of the echoes, such as `precession`.

    Returns:
        `magnitude` and `phase` (rad) as (echo, [z,] y, x). `field_map` (Hz, with its median nearest zero) and, from
            three echoes on, `r2star` (1/s) as ([z,] y, x); these are NaN where there is no signal.

    Raises:
        InputError: The echo times are implausible, or as for `partial_fourier`.
    """
    read = partial(measure, kspace, mask, noise_covariance, FieldMap.kspace_axes, coord, shape, coil_maps)
    given, protocol = _echoes(read, te_ms, voxel_mm, reversed_echoes, readout_polarity, dwell_us)
    method = FieldMap(options_from(EchoOptions, options), protocol)
    return _run(method, given, magnitude=magnitude_prior, phase=phase_prior, field=field_prior, r2star=r2star_prior)


@on_own_device
def flow(
    kspace: Array,
    mask: Array | None = None,
    *,
    venc_cm_s: float | Sequence[float],
    voxel_mm: Sequence[float] | None = None,
    dwell_us: float | None = None,
    coord: Array | None = None,
    shape: Sequence[int] | None = None,
    noise_covariance: np.ndarray | None = None,
    coil_maps: Array | None = None,
    magnitude_prior: Prior | None = None,
    phase_prior: Prior | None = None,
    velocity_prior: Prior | None = None,
    **options: Any,
) -> Result:
    """Reconstruct velocities jointly from phase-contrast k-space.

    Args:
        kspace: Complex (frame, encode, coil, [z,] y, x).
        mask: Marks the measured samples, and broadcasts to k-space without its coil axis. By default those that are
            not zero.
        venc_cm_s: The velocity that turns the phase by pi: one, or three for read, phase and slice.
        voxel_mm: Along ([z,] y, x), for the divergence of 4D flow. By default 2 mm.
        dwell_us: The time from one sample to the next. With it, spirals are focused.
        coord: For spokes and spirals: real ([shot,] sample, axis), as `run_method` describes. K-space then ends in
            ([shot,] sample).
        shape: With `coord`, the image's ([z,] y, x) matrix. By default the even one that the samples reach.
        noise_covariance: Complex (coil, coil), of one sample. By default the noise is estimated from k-space.
        coil_maps: Complex ([set,] coil, [z,] y, x), in place of ESPIRiT's. See `run_method`.
        magnitude_prior: Your own `Prior` on the magnitude, in place of the spatial and the temporal one. It sees one
            real ([z,] y, x) image at a time.
        phase_prior: Likewise on the background phase, in radians.
        velocity_prior: Likewise on each component of the velocity, as pi v / VENC.
        **options: The settings of the solver and of flow, such as `flow_encoding` or `background_correction`.

    Returns:
        `magnitude`, `angiogram`, and `velocity_read`, `velocity_phase` and `velocity_slice` in cm/s, positive towards
            rising x, y and z. Each is (frame, [z,] y, x); a direction that is not encoded is None.
            A volume with several frames also has `mean_angiogram`, of one frame.

    Raises:
        InputError: The VENC is implausible, the scheme does not fit the encodes, or as for `partial_fourier`.
    """
    given = measure(kspace, mask, noise_covariance, Flow.kspace_axes, coord, shape, coil_maps)
    chosen = options_from(FlowOptions, options)
    venc = numbers("venc_cm_s", venc_cm_s)
    scheme = Scheme.plan(given.measurement.kspace.shape[0], venc, chosen)
    sizes = voxel_size(voxel_mm, given.grid)
    method = Flow(chosen, FlowProtocol(voxel_mm=sizes, dwell_us=_dwell_us(dwell_us), venc_cm_s=venc, scheme=scheme))
    return _run(method, given, magnitude=magnitude_prior, phase=phase_prior, velocity=velocity_prior)


def run_method(
    method: Method,
    kspace: Array,
    mask: Array | None = None,
    *,
    coord: Array | None = None,
    shape: Sequence[int] | None = None,
    noise_covariance: np.ndarray | None = None,
    coil_maps: Array | None = None,
    **priors: Prior | None,
) -> Result:
    """Reconstruct k-space with a `Method` of your own, as phasecycle's are run: on a tested device, and judged.

    Args:
        method: With its options and its protocol.
        kspace: Complex (..., coil, [z,] y, x), behind the method's `kspace_axes`.
        mask: Marks the measured samples, and broadcasts to k-space without its coil axis. By default those that are
            not zero.
        coord: For spokes and spirals, as SigPy has it: the place of each sample along ([z,] y, x), from -N / 2 to
            N / 2. K-space then ends in ([shot,] sample), and `coord` broadcasts to it without its coil axis, with one
            axis more. Shots that each keep to a whole kz are solved as a stack.
        shape: With `coord`, the image's ([z,] y, x) matrix N. By default the even one that the samples reach.
        noise_covariance: Complex (coil, coil), of one sample. By default the noise is estimated from k-space.
        coil_maps: Complex ([set,] coil, [z,] y, x), with one or two sets. K-space then needs no calibration region.
            Each voxel's are scaled to a root sum of squares of 1, so the images keep the coils' shading. Where they
            are 0, so are the images.
        **priors: `NAME_prior` replaces the prior that the method's `regularisers` give under NAME.

    Returns:
        An attribute for each of the method's maps.

    Raises:
        InputError: The arrays do not fit each other or have no calibration region, or the method refuses them.
    """
    if unknown := [name for name in priors if not name.endswith("_prior")]:
        raise InputError(f"{unknown[0][:60]!r} is no prior; give settings to the method, in its options.")
    with backend_of(kspace).select():
        given = measure(kspace, mask, noise_covariance, method.kspace_axes, coord, shape, coil_maps)
        return _run(method, given, **{name.removesuffix("_prior"): prior for name, prior in priors.items()})


@on_own_device
def espirit(
    kspace: Array,
    mask: Array | None = None,
    *,
    coord: Array | None = None,
    shape: Sequence[int] | None = None,
    **options: Any,
) -> Array:
    """Estimate coil maps by ESPIRiT (Uecker et al., Magn Reson Med 2014;71:990).

    Args:
        kspace: Complex (coil, [z,] y, x), with a fully sampled centre.
        mask: Marks the measured samples, and broadcasts to k-space without its coil axis. By default those that are
            not zero.
        coord: For spokes and spirals: real ([shot,] sample, axis), as `run_method` describes. K-space then ends in
            ([shot,] sample).
        shape: With `coord`, the image's ([z,] y, x) matrix. By default the even one that the samples reach.
        **options: `map_sets`, `espirit_kernel`, `espirit_crop`, and the corrections of spokes.

    Returns:
        Complex (set, coil, [z,] y, x), of at most unit norm over the coils. A second set comes with fold-over.

    Raises:
        InputError: K-space has no calibration region, or a setting is unknown or invalid.
    """
    given = measure(kspace, mask, None, (), coord, shape)
    chosen = replace(options_from(Options, options), virtual_coils=len(kspace))
    positions = [np.arange(n) for n in given.measurement.kspace.grid]
    maps = calibrate_coils(given.measurement.corrected(chosen), chosen, given.home).maps.sample(positions, given.home)
    return to_user(maps, (len(maps), len(kspace), *given.grid))


@on_own_device
def make_encoding(
    kspace: Array,
    mask: Array | None = None,
    *,
    coord: Array | None = None,
    shape: Sequence[int] | None = None,
    noise_covariance: np.ndarray | None = None,
    coil_maps: Array | None = None,
    **options: Any,
) -> tuple[Encoding, float]:
    """Whiten and compress the coils, estimate their maps, and give the data term for `solve`.

    Args:
        kspace: Complex (frame, encode, coil, [z,] y, x).
        mask: Marks the measured samples, and broadcasts to k-space without its coil axis. By default those that are
            not zero.
        coord: For spokes and spirals: real ([shot,] sample, axis), as `run_method` describes. K-space then ends in
            ([shot,] sample).
        shape: With `coord`, the image's ([z,] y, x) matrix. By default the even one that the samples reach.
        noise_covariance: Complex (coil, coil), of one sample. By default the noise is estimated from k-space.
        coil_maps: Complex ([set,] coil, [z,] y, x), in place of ESPIRiT's. See `run_method`.
        **options: The settings of the coil maps, such as `virtual_coils`.

    Returns:
        The encoding, and the scale that was divided out of it to put bright tissue near 1. Its `adjoint` holds the
            zero-filled images as (encode, map set, frame, x, z, y), and `noise` is that of a sample.

    Raises:
        InputError: As for `partial_fourier`.
    """
    given = measure(kspace, mask, noise_covariance, ("frame", "encode"), coord, shape, coil_maps)
    measurement = given.measurement.corrected(chosen := options_from(Options, options))
    coils = calibrate_coils(measurement, chosen, given.home)
    positions = [np.arange(n) for n in measurement.kspace.grid]
    return coils.encode(measurement.kspace, positions, coils.level, given.home), coils.level


def _run(method: Method, given: CallersKSpace, /, **priors: Prior | None) -> Result:
    """`run`, with maps that are contiguous in the caller's order of axes."""
    own = {name: prior for name, prior in priors.items() if prior is not None}
    method = method.with_open_choices(method.options, given.measurement.kspace).with_priors(own, len(given.grid))
    return run(method, [given.measurement], given.home, given.findings).for_arrays(len(given.grid))


def _one_number(name: str, value: Any) -> float:
    if len(values := numbers(name, value)) != 1:
        raise InputError(f"{name} has {len(values)} values; give one, with a decimal point.")
    return values[0]


def _dwell_us(dwell_us: Any) -> float:
    if not 0 <= (dwell := _one_number("dwell_us", dwell_us or 0)) < LONGEST_DWELL_US:
        raise InputError(f"dwell_us cannot be {dwell:g}; give the microseconds from one sample to the next.")
    return dwell


def _echoes(
    read: Callable[[str], CallersKSpace],
    te_ms: Any,
    voxel_mm: Any,
    reversed_echoes: Any,
    readout_polarity: str,
    dwell_us: Any,
) -> tuple[CallersKSpace, EchoProtocol]:
    """read(polarity) gives the k-space."""
    polarity = choice("readout_polarity", readout_polarity, POLARITIES)
    given = read(polarity)
    count = given.measurement.kspace.shape[0]
    flags = () if reversed_echoes is None else tuple(map(bool, reversed_echoes))
    if any(flags) and len(flags) != count:
        raise InputError(f"There are {count} echoes but {len(flags)} reversed_echoes; give one for each echo.")
    if polarity != "flags" and any(flags):
        raise InputError(f"reversed_echoes contradicts readout_polarity={polarity}; give only one.")
    if polarity == "flags" and not any(flags) and has_mirrored_echoes(given.measurement.kspace):
        polarity = "bipolar"
        given = read(polarity)
        given.findings.append(adoption_note("mirrored_echoes", MIRRORED, {"readout_polarity": polarity}))
    flags = tuple(echo % 2 == 1 for echo in range(count)) if polarity == "bipolar" else flags
    return given, EchoProtocol(
        voxel_mm=voxel_size(voxel_mm, given.grid),
        te_ms=numbers("te_ms", te_ms),
        reversed_echoes=flags if any(flags) else None,
        is_monopolar=polarity == "monopolar",
        dwell_us=_dwell_us(dwell_us),
    )
