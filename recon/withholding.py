"""Withhold what cannot be known. A map is left out, or is NaN in some voxels, and a finding says why."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from recon.backends import Array, Maps, backend_of, move
from recon.findings import Finding, report

FRACTION = ("fat_fraction",)
FRACTION_AND_DECAY = ("fat_fraction", "r2star")
VELOCITIES = ("velocity_read", "velocity_phase", "velocity_slice", "angiogram", "mean_angiogram")
NUMBERS = ("fat_fraction", "r2star", "field_map", *VELOCITIES)
VOLUMES = "flow_volumes"  # no map: what `measure` and the report make of velocities


@dataclass(frozen=True)
class _Withholding(Finding):
    """Until it is carried out."""

    mask: Array | None = field(default=None, compare=False)


def withhold(
    code: str, roles: Sequence[str], reason: str, remedy: str = "", *, mask: Array | None = None, spoils: bool = False
) -> None:
    """Leave out the maps of these `roles`, or only the voxels of a `mask` that broadcasts to them.

    `reason` and `remedy` are clauses, as for `doubt`. If it `spoils` the images that remain too, they are doubted.
    """
    report([_Withholding("doubt" if spoils else "assumption", code, reason, remedy, withheld=roles, mask=mask)])


def carry_out(findings: Iterable[Finding], maps: Maps, is_wanted: bool) -> list[Finding]:
    """On the maps, in place. The findings then say what was done. Unless it `is_wanted`, they are only doubts."""
    given = {role for role, values in maps.items() if values is not None} | {VOLUMES}
    said = []
    for finding in findings:
        roles = [role for role in finding.withheld if role in given and is_wanted]
        mask = finding.mask if isinstance(finding, _Withholding) else None
        for role in (*roles, *(f"{role}_noise" for role in roles)):
            if maps.get(role) is not None:
                maps[role] = None if mask is None else _masked(maps[role], mask)
        is_pending = finding.withheld or isinstance(finding, _Withholding)
        said.append(_as_done(finding, roles, "withheld" if mask is None else "masked there") if is_pending else finding)
    return said


def _as_done(finding: Finding, roles: list[str], how: str) -> Finding:
    if not roles:
        return Finding("doubt", finding.code, finding.text, finding.remedy)
    text = f"{finding.text} ({', '.join(role.replace('_', ' ') for role in roles)} {how})"
    text = text if finding.level == "doubt" else text[0].upper() + text[1:]
    return Finding(finding.level, finding.code, text, finding.remedy, withheld=tuple(roles))


def _masked(values: Array, mask: Array) -> Array:
    backend = backend_of(values)
    return backend.xp.where(move(mask, backend), float("nan"), values).astype("f4")
