"""Withhold what cannot be known. A map is left out, or is NaN in some voxels, and a finding says why."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

from recon.backends import Array, Maps, backend_of, move
from recon.findings import Finding, report

FRACTION = ("fat_fraction",)
FRACTION_AND_DECAY = ("fat_fraction", "r2star")
VELOCITIES = ("velocity_read", "velocity_phase", "velocity_slice", "angiogram")
NUMBERS = ("fat_fraction", "r2star", "field_map", *VELOCITIES)
VOLUMES = "flow_volumes"  # no map: what `measure` and the report make of velocities


@dataclass(frozen=True)
class _Withholding(Finding):
    """Until it is carried out."""

    mask: Array | None = field(default=None, compare=False)
    spoils_the_rest: bool = False


def withhold(
    code: str, roles: Sequence[str], reason: str, remedy: str = "", *, mask: Array | None = None, spoils: bool = False
) -> None:
    """Leave out the maps of these `roles`, or only the voxels of a `mask` that broadcasts to them.

    `reason` and `remedy` are clauses, as for `doubt`. If it `spoils` the images that remain too, they are doubted.
    """
    report([_Withholding("doubt", code, reason, remedy, withheld=roles, mask=mask, spoils_the_rest=spoils)])


def carry_out(findings: Iterable[Finding], maps: Maps, is_wanted: bool) -> list[Finding]:
    """On the maps, in place. The findings then say what was done. Unless it `is_wanted`, they are only doubts."""
    given = {role for role, values in maps.items() if values is not None} | {VOLUMES}
    said = []
    for finding in findings:
        plain = Finding(finding.level, finding.code, finding.text, finding.remedy, finding.settings)
        if not (roles := [role for role in finding.withheld if role in given and is_wanted]):
            said.append(plain if isinstance(finding, _Withholding) or finding.withheld else finding)
            continue
        mask = getattr(finding, "mask", None)
        for role in (*roles, *(f"{role}_noise" for role in roles)):
            if maps.get(role) is not None:
                maps[role] = None if mask is None else _masked(maps[role], mask)
        names = ", ".join(role.replace("_", " ") for role in roles)
        done = f"{names} {'withheld' if mask is None else 'masked there'}"
        if getattr(finding, "spoils_the_rest", True):
            said.append(replace(plain, text=f"{finding.text} ({done})", withheld=roles))
        else:
            text = f"{finding.text[0].upper()}{finding.text[1:]} ({done})"
            said.append(replace(plain, level="assumption", text=text, withheld=roles))
    return said


def _masked(values: Array, mask: Array) -> Array:
    backend = backend_of(values)
    return backend.xp.where(move(mask, backend), float("nan"), values).astype("f4")
