"""The ISMRMRD header of a Siemens protocol, with the meanings that siemens_to_ismrmrd gives its fields."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from gadgets.mrd.compose import header_of, limit, parameters, space
from gadgets.mrd.header import Header
from recon.errors import InputError

TRAJECTORIES = {1: "cartesian", 2: "radial", 4: "spiral"}
SEQUENCES = {1: "Flash", 2: "SSFP", 4: "EPI", 8: "TurboSpinEcho", 16: "ChemicalShiftImaging", 32: "FID"}
CALIBRATION_MODES = {
    2: "embedded",
    4: "separate",
    8: "separate",
    16: "interleaved",
    32: "interleaved",
    64: "interleaved",
}
RETRO_GATED = 8
MOST_ENCODES = 16  # the places in sFlowArray
NOISE_DWELL_US = {"AdjCoilSens": 5.0, "AdjQuietCoilSens": 4.0}  # no header gives it
NOISE_READOUT_US = 7680  # in any other protocol before XA: 130 Hz per pixel
NOISE_BANDWIDTH = 0.793  # of the receiver's filter, relative to the sampling rate


@dataclass
class SiemensHeader:
    """The sections of a measurement's header, as twixtools parses them."""

    sections: dict[str, Any]

    def find(self, path: str) -> Any:
        """A dotted path in the protocol, or a plain name in any section. What is empty or zero may be left out."""
        for section in ("MeasYaps", "Meas", "Config", "Dicom"):
            value = self.sections.get(section)
            try:
                for step in path.split("."):
                    value = value[int(step) if step.isdigit() else step]  # type: ignore[index]
            except (LookupError, TypeError):
                continue
            if value is not None and value != "":
                return value
        return None

    def numbers(self, path: str) -> list[float]:
        value = self.find(path)
        words = value.split() if isinstance(value, str) else value if isinstance(value, list | tuple) else [value]
        with suppress(ValueError, TypeError):  # VB writes hex
            numbers = [int(word, 16) if str(word).startswith("0x") else float(word or 0) for word in words]
            if all(map(math.isfinite, numbers)):
                return numbers
        raise InputError(
            f"The protocol's {path} is {str(value)[:30]!r}, which is no number; convert it with siemens_to_ismrmrd."
        )

    def number(self, path: str, default: float = 0.0) -> float:
        return (self.numbers(path) or [0])[0] or default

    def count(self, path: str, default: int = 1) -> int:
        return round(self.number(path, default))

    @cached_property
    def dwell_us(self) -> float:
        return self.number("sRXSPEC.alDwellTime") / 1e3

    def noise_dwell_us(self, samples: int) -> float:
        if "XA" in str(self.find("SoftwareVersions")) or str(self.find("tBaselineString")).startswith("NXV"):
            return NOISE_DWELL_US["AdjCoilSens"]
        return NOISE_DWELL_US.get(str(self.find("tProtocolName")), NOISE_READOUT_US / samples)

    def _coil_labels(self, channels: int) -> list[dict[str, Any]]:
        """In the order of the receivers, which is that of the samples. None unless each channel has one."""
        listed = self.find("sCoilSelectMeas.aRxCoilSelectData.0.asList") or self.find("asCoilSelectMeas.0.asList")
        labels = []
        with suppress(LookupError, TypeError, AttributeError):
            for number, entry in enumerate(listed, 1):
                name = ":".join(
                    str(entry["sCoilElementID"].get(key, "")) for key in ("tCoilID", "lCoilCopy", "tElement")
                )
                receiver = entry.get("lADCChannelConnected") or entry["lRxChannelConnected"]
                labels.append((receiver, {"coilNumber": number, "coilName": name}))
            if len({receiver for receiver, _ in labels}) == len(labels) == channels:
                return [label for _, label in sorted(labels)]
        return []

    @property
    def measurement_id(self) -> str:
        patient, study = (str(self.find(f"{name}LOID")).rpartition(".")[2][1:] for name in ("Patient", "Study"))
        return f"{self.count('DeviceSerialNumber', 0)}_{patient}_{study}_{self.count('MeasUID', 0)}"

    def header(self, channels: int) -> Header:
        find = self.find
        number = self.number
        count = self.count
        is_gated = count("sPhysioImaging.lMethod1") == RETRO_GATED
        maxwell = {
            f"MaxwellCoefficient_{i}": term for i, term in enumerate(self.numbers("aflMaxwellCoefficients")[:16])
        }
        return header_of(
            measurementInformation={
                "measurementID": self.measurement_id,
                "patientPosition": find("tPatientPosition"),
                "protocolName": find("tProtocolName"),
                "frameOfReferenceUID": find("FrameOfReference"),
            },
            acquisitionSystemInformation={
                "systemVendor": "SIEMENS",
                "systemModel": find("ManufacturersModelName"),
                "systemFieldStrength_T": number("flMagneticFieldStrength"),
                "relativeReceiverNoiseBandwidth": NOISE_BANDWIDTH,
                "receiverChannels": channels,
                "coilLabel": self._coil_labels(channels),
                "institutionName": find("InstitutionName"),
            },
            experimentalConditions={"H1resonanceFrequency_Hz": count("lFrequency", 0)},
            encoding=self._encoding(),
            sequenceParameters={
                "TR": number("alTR") / 1e3,
                "TE": [us / 1e3 for us in self.numbers("alTE")[: count("lContrasts")] if us > 0],
                "TI": [us / 1e3 for us in self.numbers("alTI")[:1] if us > 0],
                "flipAngle_deg": number("adFlipAngleDegree"),
                "sequence_type": SEQUENCES.get(count("ucSequenceType"), "Unknown"),
            },
            userParameters=parameters(
                **self._velocity_encodes(),
                RetroGatedImages=count("sPhysioImaging.lRetroGatedImages") if is_gated else None,
                MultiBandFactor=count("sSliceAcceleration.lMultiBandFactor", 0) or None,
                **maxwell if any(maxwell.values()) else {},
            ),
        )

    def _velocity_encodes(self) -> dict[str, int | None]:
        """Each has its own VENC and direction. Places beyond `lSize` may hold those of an earlier protocol."""
        encodes: dict[str, int | None] = {}
        for i in range(min(self.count("sAngio.sFlowArray.lSize"), MOST_ENCODES)):
            venc, direction = (self.count(f"sAngio.sFlowArray.asElm.{i}.{name}", 0) for name in ("nVelocity", "nDir"))
            encodes |= {f"VENC_{i}": venc or None, f"Flow_Dir_{i}" if i else "Flow_Dir": direction or None}
        return encodes

    def _encoding(self) -> dict[str, Any]:
        number = self.number
        count = self.count
        trajectory = TRAJECTORIES.get(count("sKSpace.ucTrajectory"), "other")
        partitions = count("iNoOfFourierPartitions")
        is_volume = partitions > 1
        columns = count("NImageCols", count("sKSpace.lBaseResolution"))
        width, height, depth = (
            number(f"sSliceArray.asSlice.0.d{name}") for name in ("ReadoutFOV", "PhaseFOV", "Thickness")
        )
        samples = count("iNoOfFourierColumns")
        oversampling = number("flReadoutOSFactor", 2)
        if trajectory != "cartesian":
            samples = columns
            oversampling = 1
        wider = 1 + max(number("flPhaseOS", number("phaseOversampling")), 0)  # VB has only the second
        deeper = 1 + number("sKSpace.dSliceOversamplingForDialog")
        interpolation = 1 + bool(number("sKSpace.uc2DInterpolation"))
        encoded = samples, count("iPEFTLength") // interpolation, count("i3DFTLength") if is_volume else 1
        shown = (
            columns,
            count("NImageLins", round(columns * height / (width or 1))),
            count("sKSpace.lImagesPerSlab") if is_volume else 1,
        )
        counts = {
            "average": "lAverages",
            "slice": "sSliceArray.lSize",
            "contrast": "lContrasts",
            "phase": "sPhysioImaging.lPhases",
        }
        return {
            "encodedSpace": space(
                encoded, (width * oversampling, height * wider, depth * deeper if is_volume else depth)
            ),
            "reconSpace": space(shown, (width, height, depth)),
            "encodingLimits": {
                "kspace_encoding_step_1": limit(count("iNoOfFourierLines"), count("sKSpace.lPhaseEncodingLines") // 2),
                "kspace_encoding_step_2": limit(partitions, count("sKSpace.lPartitions") // 2 * is_volume),
                **{name: limit(count(path)) for name, path in counts.items()},
                "repetition": limit(count("lRepetitions", 0) + 1),
                "set": limit(count("iNSet")),
            },
            "trajectory": trajectory,
            "parallelImaging": {
                "accelerationFactor": {
                    "kspace_encoding_step_1": count("sPat.lAccelFactPE"),
                    "kspace_encoding_step_2": count("sPat.lAccelFact3D"),
                },
                "calibrationMode": CALIBRATION_MODES.get(count("sPat.ucRefScanMode"), "other"),
            },
        }
