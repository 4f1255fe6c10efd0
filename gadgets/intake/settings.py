"""The settings that say how to read a scan."""

import re
from dataclasses import dataclass

from gadgets.mrd.header import Header
from recon.backends.limits import machine_memory
from recon.errors import InputError
from recon.models.echoes import LONGEST_DWELL_US
from recon.options import Checked, option
from recon.protocol import POLARITIES

UNITS = (
    *(f"{angle}_per_{length}" for length in ("voxel", "fov", "metre", "cm", "mm") for angle in ("cycles", "radians")),
    "edge_at_one",
)


@dataclass(frozen=True, kw_only=True)
class IntakeSettings(Checked):
    te_ms: tuple[float, ...] | None = option(
        None,
        "One time per echo, instead of the header's; or the shifts from a spin echo.",
        span=(-100, 1e4),
        unset=(0, -1),
    )
    field_strength_t: float | None = option(None, "The field, instead of the header's.", span=(0.01, 25))
    dwell_us: float | None = option(
        None, "The time between samples, instead of the readouts' own.", span=(1e-3, LONGEST_DWELL_US)
    )
    cardiac_frames: int | None = option(
        None,
        "Bin by physiology time stamp into this many frames; 0 uses the phase counter. By default `RetroGatedImages`.",
        span=(0, 1000),
    )
    time_stamp_ms: float | None = option(
        None, "What a cine's time stamps count; by default 2.5 ms, or as the header's TR shows.", span=(1e-6, 1e3)
    )
    readout_polarity: str = option(
        "flags",
        "Which lines to flip: the flagged ones, none, or every second echo.",
        choices=POLARITIES,
    )
    mirror: bool | None = option(None, "Mirror every encoded axis; by default only for Siemens.")
    encoded_matrix: tuple[int, ...] | None = option(None, "x, y, z, instead of the header's.", span=(1, 65535))
    encoded_fov_mm: tuple[float, ...] | None = option(None, "x, y, z, instead of the header's.", span=(0.001, 1e5))
    recon_matrix: tuple[int, ...] | None = option(None, "x, y, z, instead of the header's.", span=(1, 65535))
    recon_fov_mm: tuple[float, ...] | None = option(None, "x, y, z, instead of the header's.", span=(0.001, 1e5))
    center_line: int | None = option(None, "The line counter at the centre of k-space.", span=(0, 65535))
    center_partition: int | None = option(None, "The partition counter at the centre of k-space.", span=(0, 65535))
    reference_lines: str = option(
        "auto",
        "Whether calibration-only lines are also imaging data (`embedded`); `auto` follows the header, "
        "unless the samples contradict it.",
        choices=("auto", "embedded", "separate"),
    )
    trajectory: str | None = option(
        None, "The kind of scan, instead of the header's.", choices=("cartesian", "radial", "spiral", "other")
    )
    trajectory_units: str = option(
        "auto",
        "Of stored trajectories; `auto` takes those in which they best reach the edge of the matrix.",
        choices=("auto", *UNITS),
    )
    trajectory_edge: float | None = option(
        None, "The stored value at the edge of the encoded matrix, for any other scale.", span=(1e-9, 1e9)
    )
    trajectory_third: str = option(
        "auto", "What a stored trajectory's third dimension holds.", choices=("auto", "kz", "weight")
    )
    radial_angles: str | None = option(
        None, "Spokes by their line counter, instead of stored trajectories: `golden`, `uniform`, or a step in degrees."
    )
    shift_to_position: bool = option(
        False, "Move the image from the isocentre to the slice's position, if the scanner has not."
    )
    alternating_signs: str | None = option(
        None, "The axes along which every second sample has the other sign, such as `y` or `xy`; or `none`."
    )
    breathing_correction: bool = option(True, "If spokes show breathing, use only those at the end of expiration.")
    average_duplicates: bool = option(False, "Treat readouts with equal counters as averages.")
    wait_for_end: bool = option(False, "Ignore end flags, and reconstruct only when the stream ends.")

    memory_limit_gib: float | None = option(
        None, "Refuse scans that need more; by default 80 % of the machine.", span=(1e-4, 1e5)
    )

    @property
    def memory_limit(self) -> float:
        """In bytes."""
        return self.memory_limit_gib * 2**30 if self.memory_limit_gib else 0.8 * machine_memory()

    def trajectory_of(self, header: Header) -> str:
        return self.trajectory or ("radial" if self.radial_angles else header.trajectory)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("encoded_matrix", "encoded_fov_mm", "recon_matrix", "recon_fov_mm"):
            if len(getattr(self, name) or "xyz") != 3:
                raise InputError(f"{name} needs three numbers; give x,y,z.")
        if self.alternating_signs and not re.fullmatch(r"[xyz]{1,3}|none", self.alternating_signs):
            raise InputError(f"alternating_signs cannot be {self.alternating_signs[:40]!r}; give x, y, z, xy or none.")
        if self.trajectory_edge and self.trajectory_units != "auto":
            raise InputError("trajectory_edge and trajectory_units both give the scale; set only one.")
        if self.radial_angles and self.trajectory == "cartesian":
            raise InputError("radial_angles contradicts trajectory=cartesian; set only one.")
        if self.radial_angles and not re.fullmatch(r"golden|uniform|-?\d{1,3}(\.\d+)?", self.radial_angles.lower()):
            raise InputError(
                f"radial_angles cannot be {self.radial_angles[:40]!r}; give golden, uniform, or a step in degrees."
            )
