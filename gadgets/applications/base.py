"""What the pipeline asks of an application. docs/applications.md shows how to write one."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from types import SimpleNamespace
from typing import Any, ClassVar

import numpy as np

from gadgets.intake.arrival.selected import Assembled
from gadgets.intake.protocol.vendors import vendor_of
from gadgets.intake.sequence import check_gradient_echoes
from gadgets.mrd.header import Header
from gadgets.mrd.images import Meta
from gadgets.mrd.roles import Role
from recon.backends import Array, Backend
from recon.checks import measure_fit
from recon.coils.calibration import Measurement
from recon.encodings.base import Encoding
from recon.errors import ImplausibleError, InputError, ModelMismatchError
from recon.findings import warn
from recon.methods.partial_fourier import solve_images
from recon.options import Options
from recon.problem import SOLVER_COPIES, Problem
from recon.solver import in_user_order


@dataclass(frozen=True)
class Scan:
    """A volume or a stack of slices that is ready to reconstruct, and all that is known of it."""

    header: Header
    settings: Any  # every setting as an attribute, those of all installed applications too
    options: Any  # the application's own
    parts: Sequence[Assembled]
    voxel_mm: tuple[float, float, float]  # x, z, y

    @property
    def sets(self) -> int:
        return len({number for number, _ in self.parts[0].encodes})

    @property
    def echoes(self) -> int:
        return len({contrast for _, contrast in self.parts[0].encodes})

    @property
    def listed_te_ms(self) -> list[float]:
        """By contrast counter, as far as the settings or the header give them."""
        return list(self.settings.te_ms or [te for te in self.header.numbers("sequenceParameters/TE") if te > 0])

    @property
    def te_ms(self) -> list[float]:
        """One for each echo that arrived. It is an error if they are not known."""
        te_ms, counters = self.listed_te_ms, sorted({contrast for _, contrast in self.parts[0].encodes})
        if not self.settings.te_ms and len(te_ms) > max(max(counters), len(counters)):
            te_ms = [te_ms[contrast] for contrast in counters]
        if len(te_ms) != len(counters):
            raise (InputError if self.settings.te_ms else ModelMismatchError)(
                f"The scan has {len(counters)} echoes but {len(te_ms)} echo times",
                remedy="set te_ms to one time per echo, or application=partial_fourier for the echo images",
            )
        return te_ms

    @property
    def field_t(self) -> float | None:
        return self.settings.field_strength_t or self.header.field_t

    @property
    def precession(self) -> int:
        return int(self.settings.precession or vendor_of(self.header).precession)

    @property
    def reversed_echoes(self) -> list[bool] | None:
        """Which echoes were read backwards, in a bipolar train."""
        flags = self.parts[0].reversed_encodes
        return flags if len(set(flags)) > 1 else None

    def require_several(self, counter: str) -> None:
        """Refuse unless the `set` or the `contrast` counter varies, and the other does not."""
        if self.sets > 1 and self.echoes > 1:
            raise ModelMismatchError(
                f"The scan has {self.sets} sets and {self.echoes} echoes, which no joint model covers",
                remedy="application=partial_fourier gives an image of each",
            )
        seen, declared = self.sets if counter == "set" else self.echoes, self.header.count(counter)
        if seen < 2:
            raise ModelMismatchError(
                f"{self.settings.application} needs several values of the {counter} counter and the scan has one",
                remedy="label them, or set application=auto",
            )
        if seen < declared:
            warn(
                "missing_encodes",
                f"The header declares {declared} values of the {counter} counter, but only {seen} arrived",
            )

    def echo_times_for(self, plan: Callable[[np.ndarray], object]) -> list[float]:
        """Those of a train of gradient echoes that `plan` accepts. Only times that were set by hand are refused."""
        self.require_several("contrast")
        if not self.settings.te_ms:
            check_gradient_echoes(self.parts[0], self.header, self.listed_te_ms)
        try:
            plan(np.array(self.te_ms))
        except ImplausibleError as error:
            raise (error if self.settings.te_ms else error.as_kind(ModelMismatchError)) from None
        return self.te_ms


@dataclass(frozen=True)
class Physics:
    """What an application has read from a scan."""

    arguments: dict[str, Any] = field(default_factory=dict)  # keywords of its `reconstruct`
    summary: str = ""  # what was assumed; it goes into the log and the image comments
    attributes: dict[str, Meta] = field(default_factory=dict)  # of the images, by role
    settings: dict[str, Any] = field(default_factory=dict)  # that the header decided


class Application:
    """A kind of reconstruction. Another package overrides `roles`, `maps` or `solve`, and any of the rest above."""

    roles: ClassVar[Mapping[str, Role]] = {}
    options: ClassVar[type[Options]] = Options  # its fields become settings
    slices_together: ClassVar[bool] = False  # whether 2D slices wait for each other, to be solved as one stack

    def applies(self, scan: Scan) -> bool:
        """Whether `application=auto` should try it."""
        return False

    def arguments(self, scan: Scan) -> dict[str, Any]:
        """The keywords of `maps` or `solve`, from the header and the settings. An `InputError` refuses the scan."""
        return {}

    def maps(self, images: Array, options: Any, **arguments: Any) -> dict[str, Array]:
        """Arrays by role, from complex (echo or set, frame, z, y, x) images. They may lack the first axis.

        A large volume comes in parts. Bright tissue is near 1, and intensities are scaled back afterwards.
        """
        raise NotImplementedError

    def solve(self, encoding: Encoding, options: Any, **arguments: Any) -> tuple[Array, dict[str, Array]]:
        """For a joint model, in place of `maps`: its complex images, and maps whose axes end in (x, z, y)."""
        images, xp = solve_images(encoding, options)[0], encoding.backend.xp
        maps = self.maps(in_user_order(images), options, **arguments)
        return images, {role: xp.moveaxis(volume, -1, -3) for role, volume in maps.items()}

    # The rest is for phasecycle's own applications, and may change.

    def physics(self, scan: Scan) -> Physics:
        """A `ModelMismatchError` lets `auto` go on to the next application."""
        return Physics(self.arguments(scan))

    def reconstruct(self, measurements: Sequence[Measurement], options: Any, backend: Backend, **arguments: Any) -> Any:
        """An object with an array, or None, for each role, and the `misfit`."""
        problem = Problem(measurements, options, backend, SOLVER_COPIES)
        fit, *volumes = problem.solve(partial(self._solve_slab, options=options, arguments=arguments))
        scaled = {
            name: volume if role.unit else volume * problem.scale
            for (name, role), volume in zip(self.roles.items(), volumes, strict=True)
        }
        return SimpleNamespace(**scaled, misfit=problem.judge(fit))

    def _solve_slab(self, encoding: Encoding, options: Any, arguments: dict[str, Any]) -> tuple[Array, ...]:
        images, volumes = self.solve(encoding, options, **arguments)
        if set(volumes) != set(self.roles):
            raise InputError(f"The application gave {sorted(volumes)}; its solve must give {sorted(self.roles)}.")
        return measure_fit(encoding, images.astype("c8")), *(volumes[name].astype("f4") for name in self.roles)
