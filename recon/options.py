"""What a caller may choose. Each field's help also serves the command line and the reference page."""

import math
import re
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import MISSING, Field, dataclass, field, fields
from functools import cache
from typing import Any, TypeVar, get_type_hints

from recon.errors import InputError
from recon.spelling import SWITCH_WORDS, canonical_name, parse_values, show


def option(
    default: Any,
    text: str,
    *,
    choices: tuple[str, ...] = (),
    span: tuple[float, float] | None = None,
    unset: tuple[float, ...] = (),
) -> Any:
    """A field with its help, the words or the range of numbers it takes, and those that mean its default."""
    return field(default=default, metadata={"help": text, "choices": choices, "span": span, "unset": unset})


def _declared(options: type) -> dict[str, Field[Any]]:
    """A class's fields by name, with their types resolved and their defaults made."""
    entries = {entry.name: copy(entry) for entry in fields(options)}
    types = get_type_hints(options)
    for name, entry in entries.items():
        entry.type = types[name]
        entry.default = entry.default if entry.default_factory is MISSING else entry.default_factory()
    return entries


declared: Callable[[type], dict[str, Field[Any]]] = cache(_declared)  # every slice asks, and types resolve slowly


@dataclass(frozen=True, kw_only=True)
class Checked:
    """Fields made by `option` take what a setting takes, as text or as Python's values, and are held to their range."""

    def __post_init__(self) -> None:
        for entry in fields(self):
            value = getattr(self, entry.name)
            choices = entry.metadata.get("choices")
            span = entry.metadata.get("span")
            if "unset" in entry.metadata and value is not entry.default and value is not None:
                value = parse_values({entry.name: entry}, {entry.name: show(value, 17)}).get(entry.name, entry.default)
                object.__setattr__(self, entry.name, value)
            if value is None:
                continue
            if choices:
                object.__setattr__(self, entry.name, choice(entry.name, value, choices))
            if not span:
                continue
            for number in _numbers(value):
                if not (math.isfinite(number) and span[0] <= number <= span[1]):
                    raise InputError(
                        f"{entry.name} cannot be {number:g}; give a value from {span[0]:g} to {span[1]:g}."
                    )


def choice(name: str, value: Any, choices: tuple[str, ...]) -> str:
    word = str(value).lower()
    if "on" in choices and word in SWITCH_WORDS:
        word = "on" if SWITCH_WORDS[word] else "off"
    if word not in choices:
        raise InputError(f"{name} cannot be {str(value)[:40]!r}; use one of {', '.join(choices)}.")
    return word


def _numbers(value: Any) -> list[float]:
    return [number for item in value for number in _numbers(item)] if hasattr(value, "__len__") else [float(value)]


@dataclass(frozen=True, kw_only=True)
class Options(Checked):
    """The options that all methods share. The page on settings gives each one's meaning, range and default.

    Each is a keyword, and takes a Python value or a setting's text: `phase_cycling="off"` is `False`.
    Derive a frozen dataclass from this for the options of your own application.

    Raises:
        InputError: A value is of the wrong kind, or outside its range.
    """

    solver: str = option(
        "fast", "`reference` is the published algorithm: slow, CPU only.", choices=("fast", "reference")
    )
    phase_cycling: bool = option(True, "Move the phase wraps at every step.")
    magnitude_weight: float = option(
        1.0, "Multiplies the magnitude regularisation derived from the data.", span=(0, 1e3)
    )
    phase_weight: float = option(1.0, "Multiplies the regularisation of phase, field and velocity.", span=(0, 1e3))
    max_iterations: int | None = option(
        None, "Most iterations (300), or rounds of the reference solver (100).", span=(1, 10_000)
    )
    tolerance: float = option(
        1.0, "Multiplies the change at which the fast solver stops; 0 never stops.", span=(0, 1e3)
    )
    patch_pass: bool = option(
        True, "Sharpen undersampled Cartesian magnitudes, and sparse echoes, by a second pass on complex patches."
    )
    uncertainty: bool = option(False, "Add the maps from which `measure` gives a region's 95 % interval.")
    withhold: bool = option(True, "Leave out or mask what cannot be known; `off` gives every map, with its doubt.")
    readout_correction: str = option(
        "auto",
        "Model the time of each sample; `auto` does from a fifth of a voxel of shift or blur, if the samples agree.",
        choices=("auto", "on", "off"),
    )
    seed: int = option(0, "Seeds the phase offsets and wavelet shifts.", span=(0, 2**32))
    virtual_coils: int | None = option(
        None, "Channels kept by coil compression; by default 8 to 16, as the signal in each plane needs.", span=(1, 128)
    )
    map_sets: int | None = option(
        None, "Sets of coil maps; by default 2 if the object folds over, else 1.", span=(1, 2)
    )
    espirit_kernel: int | None = option(None, "ESPIRiT kernel width; by default up to 5, as fits.", span=(2, 8))
    espirit_crop: float = option(0.0, "Zero the maps where their eigenvalue is lower; 0 keeps everything.", span=(0, 1))
    gradient_delay_correction: bool = option(True, "Find and correct the gradient delays of radial scans.")
    spoke_phase_correction: bool = option(True, "Find and remove phase errors between the spokes of radial scans.")
    skip_air: bool = option(True, "Leave a volume's planes of pure noise, at the ends of the readout, at 0.")
    device: str = option("auto", "`auto`, `cpu`, `cuda` or `cuda:N`. `auto` falls back to the CPU.")
    working_memory_gib: float | None = option(
        None,
        "Volumes whose solve needs more are cut into slabs; by default 3 or more, or a GPU's free memory.",
        span=(1e-4, 4096),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "device", self.device.lower())
        if not re.fullmatch(r"auto|cpu|cuda(:\d{1,3})?", self.device):
            raise InputError(f"device cannot be {self.device[:40]!r}; use auto, cpu, cuda or cuda:N.")
        if self.solver == "reference" and self.device.startswith("cuda"):
            raise InputError("The reference solver runs on the CPU only; set device=cpu or solver=fast.")

    @property
    def wanted_device(self) -> str:
        """`device`, unless the solver rules it out."""
        return "cpu" if self.solver == "reference" else self.device


@dataclass(frozen=True, kw_only=True)
class SignedOptions(Options):
    """For applications whose result depends on which way the phase turns."""

    precession: int | None = option(
        None,
        "1 if fat lies at negative frequency in the data, -1 if at positive; by default per vendor.",
        span=(-1, 1),
        unset=(0,),
    )


Chosen = TypeVar("Chosen", bound=Checked)


def options_from(kind: type[Chosen], keywords: Mapping[str, Any]) -> Chosen:
    """Options of this kind from a function's keywords, which are spelt as settings are. An unknown one is refused."""
    names = declared(kind)
    return kind(**{canonical_name(name, names, " for these arrays"): value for name, value in keywords.items()})
