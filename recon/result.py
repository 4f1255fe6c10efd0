"""What every reconstruction returns."""

from collections.abc import Mapping, Sequence
from typing import Any

from recon.backends import Array, backend_of
from recon.findings import Finding, doubts_in, warnings_in
from recon.methods.base import Method


class Result:
    """A reconstruction's maps, how well they fit the samples, how they were made, and what to know of them.

    Each map is an attribute named by its role, such as `result.fat_fraction`, or None if the scan cannot give it. It is
    float32 ([z,] y, x) in physical units, behind any echoes or frames. Intensities have the scale of a unitary FFT.

    Attributes:
        misfit: What the model leaves unexplained of the samples, in units of the noise: one number, or one for each
            echo or frame that the maps have. About 1 means that only noise is left.
        findings: Each note, assumption and doubt, as a `Finding`.
        method: The `Method` that made it.
        device: Where it ran: `cpu` or `cuda:N`.
    """

    def __init__(
        self,
        solved: Mapping[str, Array | None],
        misfits: Array,
        method: Method,
        findings: Sequence[Finding],
        device: str,
        is_slice: bool = False,
    ) -> None:
        """`solved` are (encode, frame, x, z, y), and `misfits` (encode, frame, slice of a stack)."""
        self._roles = list(solved)
        self.solved = {role: volume for role, volume in solved.items() if volume is not None}
        self.misfits = misfits
        self.is_slice = is_slice
        self.method = method
        self.findings = list(findings)
        self.device = device
        self.misfit = misfits.reshape(self._leading(misfits) + tuple(n for n in misfits.shape[2:] if n > 1))

    def _leading(self, array: Array) -> tuple[int, ...]:
        """An axis of one entry goes, but a cine keeps its frames."""
        encodes, frames = array.shape[:2]
        return ((encodes,) if encodes > 1 else ()) + (
            (frames,) if frames > 1 or "frame" in self.method.kspace_axes else ()
        )

    def _shown(self, volume: Array) -> Array:
        turned = backend_of(volume).xp.moveaxis(volume, 2, -1)
        return turned.reshape(*self._leading(turned), *turned.shape[2 + self.is_slice :])

    @property
    def maps(self) -> dict[str, Array]:
        """The maps that there are, by role."""
        return {role: self._shown(volume) for role, volume in self.solved.items()}

    @property
    def protocol(self) -> Any:
        """The method's `Protocol`: the voxel size, and the echo times and the field, or the VENC and its scheme."""
        return self.method.protocol

    @property
    def options(self) -> Any:
        """The method's `Options`, with every default filled in."""
        return self.method.options

    @property
    def doubts(self) -> list[str]:
        """The warning that says why the maps may be wrong, as it is logged. Empty if there is none."""
        return doubts_in(self.findings)

    @property
    def warnings(self) -> list[str]:
        """That, and then each assumption."""
        return warnings_in(self.findings)

    def for_arrays(self, dimensions: int) -> "Result":
        """With maps that are contiguous, and have no z axis if there are two `dimensions`."""
        xp = backend_of(self.misfits).xp
        turned = {role: xp.ascontiguousarray(xp.moveaxis(volume, 2, -1)) for role, volume in self.solved.items()}
        solved = dict.fromkeys(self._roles) | {role: xp.moveaxis(volume, -1, 2) for role, volume in turned.items()}
        return Result(solved, self.misfits, self.method, self.findings, self.device, dimensions == 2)

    def __getattr__(self, role: str) -> Any:
        if role not in (roles := vars(self).get("_roles", ())):
            raise AttributeError(f"The result has no {role!r}; it has {', '.join(roles)}.")
        return self.maps.get(role)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self).get("solved", ()):  # `save` would miss it
            raise AttributeError(f"A map cannot be replaced; change it in place, as result.{name}[...] = x.")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        return f"<Result: {', '.join(self.solved)}; {len(self.doubts)} doubts>"
