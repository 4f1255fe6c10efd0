"""Water and fat from several gradient echoes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

from gadgets.applications.base import Application, Scan
from gadgets.mrd.header import for_label
from gadgets.mrd.roles import FIELD_MAP, MAGNITUDE, R2STAR, Role
from recon.errors import ModelMismatchError
from recon.methods.water_fat.method import WaterFat
from recon.methods.water_fat.spectrum import WaterFatOptions, plan_echoes


def _dixon(series: int, title: str, gadgetron: str, kind: str, **scale: Any) -> Role:
    return Role(series, title, gadgetron=gadgetron, dicom_type=("DIXON", kind), **scale)


class WaterFatApplication(Application):
    roles: ClassVar[Mapping[str, Role]] = {
        "magnitude": MAGNITUDE,
        "water": _dixon(3, "water", "WATER", "WATER"),
        "fat": _dixon(4, "fat", "FAT", "FAT"),
        # Philips' words. dcm2niix takes any ImageType that holds PHASE for that of a phase image.
        "in_phase": _dixon(5, "in phase", "Image", "IP"),
        "opposed_phase": _dixon(6, "opposed phase", "Image", "OP"),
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
        "fat_fraction_noise": _dixon(15, "fat fraction noise", "Image", "NOISE", unit="%", slope=0.01, window=(0, 5)),
        "r2star_noise": _dixon(16, "R2star noise", "Image", "NOISE", unit="1/s", slope=0.05, window=(0, 30)),
    }
    options = WaterFatOptions
    slices_together = True  # neighbours guard each other against swaps
    method_type = WaterFat

    def applies(self, scan: Scan) -> bool:
        return scan.echoes > 1

    def method_for(self, scan: Scan) -> WaterFat:
        if (field_t := scan.field_t) is None:
            raise ModelMismatchError(
                "The header gives no field strength or resonance frequency", remedy="set field_strength_t"
            )
        protocol = scan.echo_protocol(lambda times: plan_echoes(times, field_t, scan.options))
        options = replace(scan.options, precession=scan.precession)
        header = scan.header
        sequence: dict[str, Any] = {
            "tr_ms": options.tr_ms or for_label(lambda: header.positive("sequenceParameters/TR")),
            "flip_angle_deg": options.flip_angle_deg
            or for_label(lambda: header.positive("sequenceParameters/flipAngle_deg")),
        }
        options = replace(options, **sequence) if options.corrects_t1 else options  # so that the images record them
        return WaterFat(options, replace(protocol, field_strength_t=field_t, **sequence))


APPLICATION = WaterFatApplication()
