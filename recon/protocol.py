"""The physics of a scan, as a method needs it."""

from dataclasses import dataclass

ASSUMED_VOXEL_MM = 2.0
POLARITIES = "flags", "monopolar", "bipolar"


@dataclass(frozen=True, kw_only=True)
class Protocol:
    """What a method is told of its scan. Each of phasecycle's methods derives its own, with what more it needs.

    Attributes:
        voxel_mm: The size of a voxel along ([z,] y, x). None if it is not known; 2 mm is then assumed.
        te_ms: The echo times, one for each echo.
        dwell_us: From one sample to the next. It is negative if time runs against their index, and 0 if not known.
    """

    voxel_mm: tuple[float, ...] | None = None
    te_ms: tuple[float, ...] = ()
    dwell_us: float = 0.0

    @property
    def solver_voxel_mm(self) -> tuple[float, float, float]:
        """Along (x, z, y). A slice is taken to be as thick as its pixels are high."""
        sizes = self.voxel_mm or (ASSUMED_VOXEL_MM,) * 2
        return sizes[-1], sizes[0], sizes[-2]


@dataclass(frozen=True, kw_only=True)
class EchoProtocol(Protocol):
    """A train of gradient echoes."""

    field_strength_t: float = 0.0
    reversed_echoes: tuple[bool, ...] | None = None  # those read backwards, which must already be flipped back
    is_monopolar: bool = False  # for certain; unflagged echoes may have been flipped back upstream
    tr_ms: float | None = None
    flip_angle_deg: float | None = None

    @property
    def is_bipolar(self) -> bool:
        """Whether some echoes are marked as read backwards, and others are not."""
        return len(set(self.reversed_echoes or ())) > 1
