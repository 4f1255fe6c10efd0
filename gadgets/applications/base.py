"""What the pipeline asks of an application. docs/applications.md shows how to write one."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from gadgets.intake.arrival.selected import Assembled
from gadgets.intake.protocol.space import Pose
from gadgets.intake.protocol.velocity_encoding import stated_vencs
from gadgets.intake.protocol.vendors import vendor_of
from gadgets.intake.sequence import check_gradient_echoes
from gadgets.mrd.header import Header
from gadgets.mrd.images import Meta
from gadgets.mrd.roles import Role
from recon.backends import Array
from recon.encodings.base import Encoding
from recon.errors import ImplausibleError, InputError, ModelMismatchError
from recon.findings import warn
from recon.methods.base import Method
from recon.methods.partial_fourier import PartialFourier
from recon.options import Options
from recon.protocol import EchoProtocol, Protocol
from recon.solver import in_user_order


@dataclass(frozen=True)
class Scan:
    """A volume or a stack of slices that is ready to reconstruct, as an `Application` sees it.

    Attributes:
        header: The XML header. `text(path)`, `number(path)` and `numbers(path)` read an element, such as
            "sequenceParameters/TR", and `parameter(name)` a user parameter.
        settings: Every setting as an attribute, those of all installed applications too.
        options: The application's own.
        parts: The k-space of the volume, or of each slice. It is for phasecycle's own use.
        voxel_mm: Along (x, z, y).
    """

    header: Header
    settings: Any
    options: Any
    parts: Sequence[Assembled]
    voxel_mm: tuple[float, float, float]

    @property
    def sets(self) -> int:
        """How many values of the set counter arrived, such as velocity encodes."""
        return len({number for number, _ in self.parts[0].encodes})

    @property
    def echoes(self) -> int:
        """How many values of the contrast counter arrived."""
        return len({contrast for _, contrast in self.parts[0].encodes})

    @property
    def listed_te_ms(self) -> list[float]:
        """By contrast counter, as far as the settings or the header give them."""
        return list(self.settings.te_ms or [te for te in self.header.numbers("sequenceParameters/TE") if te > 0])

    @property
    def te_ms(self) -> list[float]:
        """One for each echo that arrived. Raises `InputError` if they are not known."""
        te_ms = self.listed_te_ms
        counters = sorted({contrast for _, contrast in self.parts[0].encodes})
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
        """The main field in tesla, if the settings or the header give it."""
        return self.settings.field_strength_t or self.header.field_t

    @property
    def venc_cm_s(self) -> tuple[float, ...] | None:
        """One, or three for read, phase and slice, if the settings or the header give any."""
        return self.settings.venc_cm_s or stated_vencs(self.header)

    @property
    def precession(self) -> int:
        """1 if fat lies at negative frequency in the samples, and else -1."""
        return int(self.settings.precession or vendor_of(self.header).precession)

    @property
    def reversed_echoes(self) -> list[bool] | None:
        """Which echoes were read backwards, in a bipolar train."""
        flags = self.parts[0].reversed_encodes
        return flags if len(set(flags)) > 1 else None

    @property
    def protocol(self) -> Protocol:
        """The voxel size and the dwell time, for a `Method`. Echo times can be added with `dataclasses.replace`."""
        x, z, y = self.voxel_mm
        return Protocol(voxel_mm=(z, y, x), dwell_us=self.parts[0].dwell_us)

    def require_several(self, counter: str) -> None:
        """Raise `InputError` unless this `counter`, `set` or `contrast`, varies, and the other does not."""
        if self.sets > 1 and self.echoes > 1:
            raise ModelMismatchError(
                f"The scan has {self.sets} sets and {self.echoes} echoes, which no joint model covers",
                remedy="application=partial_fourier gives an image of each",
            )
        seen = self.sets if counter == "set" else self.echoes
        declared = self.header.count(counter)
        if seen < 2:
            raise ModelMismatchError(
                f"{self.settings.application} needs several values of the {counter} counter and the scan has one",
                remedy="label them, or set application=auto",
            )
        if seen < declared and counter == "set" and not (self.settings.flow_encoding or self.settings.flow_matrix):
            raise ModelMismatchError(
                f"The header declares {declared} sets but only {seen} arrived, so their directions are not known",
                remedy="flow_encoding or flow_matrix can give them",
            )
        if seen < declared:
            warn(
                "missing_encodes",
                f"The header declares {declared} values of the {counter} counter, but only {seen} arrived",
            )

    def echo_protocol(self, plan: Callable[[np.ndarray], object]) -> EchoProtocol:
        """That of a train of gradient echoes whose times `plan` accepts. Only times set by hand are refused."""
        self.require_several("contrast")
        if not self.settings.te_ms:
            check_gradient_echoes(self.parts[0], self.header, self.listed_te_ms)
        try:
            plan(np.array(self.te_ms))
        except ImplausibleError as error:
            raise (error if self.settings.te_ms else error.as_kind(ModelMismatchError)) from None
        return EchoProtocol(
            voxel_mm=self.protocol.voxel_mm,
            te_ms=tuple(self.te_ms),
            reversed_echoes=tuple(self.reversed_echoes or ()) or None,
            is_monopolar=self.settings.readout_polarity == "monopolar",
            dwell_us=self.parts[0].dwell_us,
        )


class Application:
    """Brings a kind of reconstruction to files and scanners. Another package declares one as an entry point.

    It gives `roles`, and one of `maps`, `solve` and `method_for`. The rest is optional.

    Attributes:
        roles: Its kinds of image, by name.
        options: A frozen dataclass derived from `Options`, whose fields become settings. Each needs a default.
        slices_together: Whether 2D slices wait for each other, to be solved as one stack along z.
    """

    roles: ClassVar[Mapping[str, Role]] = {}
    options: ClassVar[type[Options]] = Options
    slices_together: ClassVar[bool] = False

    def applies(self, scan: Scan) -> bool:
        """Whether `application=auto` should try it. By default it should not.

        Args:
            scan: What arrived, with its header and the settings.
        """
        return False

    def arguments(self, scan: Scan) -> dict[str, Any]:
        """The keywords of `maps` or `solve`. By default none.

        Args:
            scan: What arrived, with its header and the settings.

        Raises:
            InputError: To refuse the scan.
        """
        return {}

    def maps(self, images: Array, options: Any, **arguments: Any) -> dict[str, Array]:
        """Fit maps to images that are reconstructed already. A large volume comes in parts.

        Args:
            images: Complex (encode, frame, z, y, x), with bright tissue near 1; CuPy arrays on a GPU. Encodes are
                ordered by their set counter and, within a set, by their echo counter.
            options: The application's own.
            **arguments: From `arguments`.

        Returns:
            For each role, an array of that shape, with or without the first axis. Intensities are scaled back later.
        """
        raise NotImplementedError

    def solve(self, encoding: Encoding, options: Any, **arguments: Any) -> tuple[Array, dict[str, Array]]:
        """In place of `maps`: solve a joint model.

        Args:
            encoding: The data term of the volume or of a slab, as from `make_encoding`.
            options: The application's own.
            **arguments: From `arguments`.

        Returns:
            The model's complex images, shaped as `encoding.adjoint`, and an ([encode,] frame, x, z, y) array by role.
        """
        images = PartialFourier(options).solve_slab(encoding, None).estimates
        maps = self.maps(in_user_order(images), options, **arguments)
        return images, {role: encoding.backend.xp.moveaxis(volume, -1, -3) for role, volume in maps.items()}

    def method_for(self, scan: Scan) -> Method | None:
        """In place of `maps` and `solve`: the `Method` for this scan. Its maps are named as the `roles`.

        Args:
            scan: What arrived, with its header and the settings.

        Returns:
            The method, with its options and its protocol. By default None.

        Raises:
            InputError: To refuse the scan.
        """
        return None

    # The rest is for phasecycle's own applications, and may change.

    method_type: ClassVar[type[Method] | None] = None  # whose results from arrays it labels

    def array_axes(self, settings: Any, is_named: bool) -> tuple[str, ...]:
        """The axes before the coils of a bare array, if the settings name this application or give its physics."""
        return self.method_type.kspace_axes if self.method_type and is_named else ()

    def image_attributes(self, method: Any, pose: Pose) -> dict[str, Meta]:
        """More attributes of the images, by role."""
        return {}
