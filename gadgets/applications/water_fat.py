"""Water and fat from several gradient echoes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

from gadgets.applications.base import Application, Physics, Scan
from gadgets.mrd.header import for_label
from gadgets.mrd.roles import FIELD_MAP, R2STAR, Role
from recon.errors import ModelMismatchError
from recon.findings import note, warn
from recon.methods.water_fat.method import reconstruct_water_fat
from recon.methods.water_fat.relaxation import NOTABLE_POINTS, TYPICAL_FRACTION, bias_points, fat_gain, t1_times_ms
from recon.methods.water_fat.spectrum import WaterFatOptions, plan_echoes
from recon.models.echoes import EchoProtocol


def _dixon(series: int, title: str, gadgetron: str, kind: str, **scale: Any) -> Role:
    return Role(series, title, gadgetron=gadgetron, dicom_type=("DIXON", kind), **scale)


class WaterFat(Application):
    roles: ClassVar[Mapping[str, Role]] = {
        "water": _dixon(3, "water", "WATER", "WATER"),
        "fat": _dixon(4, "fat", "FAT", "FAT"),
        "in_phase": _dixon(5, "in phase", "Image", "IN_PHASE"),
        "opposed_phase": _dixon(6, "opposed phase", "Image", "OUT_OF_PHASE"),
        "fat_fraction": _dixon(
            7,
            "fat fraction",
            "FATFRACTION",
            "FAT_FRACTION",
            unit="%",
            slope=0.1,
            intercept=-100,
            window=(0, 100),
            is_masked=True,
        ),
        "field_map": replace(FIELD_MAP, dicom_type=("DIXON", "FIELD_MAP")),
        "r2star": replace(R2STAR, dicom_type=("DIXON", "R2_STAR_MAP")),
        "fit_error": _dixon(14, "fit error", "Image", "FIT_ERROR", unit="x noise", slope=0.05, window=(0, 10)),
    }
    options = WaterFatOptions
    slices_together = True  # neighbours guard each other against swaps
    reconstruct: Any = staticmethod(reconstruct_water_fat)

    def applies(self, scan: Scan) -> bool:
        return scan.echoes > 1

    def physics(self, scan: Scan) -> Physics:
        if (field_t := scan.field_t) is None:
            raise ModelMismatchError(
                "The header gives no field strength or resonance frequency", remedy="set field_strength_t"
            )
        te_ms = scan.echo_times_for(lambda times: plan_echoes(times, field_t, scan.options))
        summary = (
            f"TE {', '.join(f'{te:.4g}' for te in te_ms)} ms at {field_t:.4g} T, precession {scan.precession:+d}, "
            f"{'bipolar' if scan.reversed_echoes else 'monopolar'}"
        )
        if not scan.parts[0].dwell_us:
            note("unknown_dwell_time", "the dwell time is unknown, so fat's shift during the readout is not corrected")
        is_monopolar = scan.settings.readout_polarity == "monopolar"
        arguments = {
            "protocol": EchoProtocol(
                te_ms, scan.reversed_echoes, field_t, scan.voxel_mm, scan.parts[0].dwell_us, is_monopolar
            )
        }
        weighting, sequence = _t1_weighting(scan, field_t)
        return Physics(arguments, summary + weighting, settings={"precession": scan.precession} | sequence)


def _t1_weighting(scan: Scan, field_t: float) -> tuple[str, dict[str, Any]]:
    """What to say of its correction, and the settings that the header gives for it. Left in, it may earn a warning."""
    options, (water_ms, fat_ms) = scan.options, t1_times_ms(scan.options, field_t)
    tr_ms = options.tr_ms or for_label(lambda: scan.header.positive("sequenceParameters/TR"))
    flip_deg = options.flip_angle_deg or for_label(lambda: scan.header.positive("sequenceParameters/flipAngle_deg"))
    if options.t1_water_ms or options.t1_fat_ms:
        said = f", corrected for a T1 of {water_ms:.0f} ms in water and {fat_ms:.0f} ms in fat"
        return said, {"tr_ms": tr_ms, "flip_angle_deg": flip_deg}
    if tr_ms and flip_deg and (bias := bias_points(fat_gain((water_ms, fat_ms), tr_ms, flip_deg))) > NOTABLE_POINTS:
        warn(
            "t1_bias",
            f"At {flip_deg:g} degrees and a TR of {tr_ms:g} ms, T1 weighting makes a liver with "
            f"{TYPICAL_FRACTION:.0%} fat read about {bias:.1f} points high",
            "lower the flip angle, or set t1_water_ms and t1_fat_ms",
        )
    return "", {}


APPLICATION = WaterFat()
