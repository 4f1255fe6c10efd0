"""Adopt what the samples show. A stage that finds a better reading of the scan than the assumed one stops the work.

Whoever began it starts again with those settings, so the result is the very one that typing them would give.
"""

from collections.abc import Collection, Iterable
from typing import Any

from recon.findings import Finding, doubt
from recon.spelling import show


class BetterReading(Exception):
    def __init__(self, finding: Finding) -> None:
        super().__init__(finding)
        self.finding = finding


def adopt(assumed: Collection[str], code: str, text: str, **settings: Any) -> None:
    """Start again with these `settings`, if all are only `assumed`. Against a typed or settled one, this is a doubt.

    `text` is a clause that says what the samples show.
    """
    if all(name in assumed for name in settings):
        raise BetterReading(adoption_note(code, text, settings))
    doubt(code, text, f"try {_listed(settings)}", **settings)


def adoption_note(code: str, text: str, settings: dict[str, Any]) -> Finding:
    return Finding("note", code, f"{text}, so {_listed(settings)} is adopted", settings=settings)


def _listed(settings: dict[str, Any]) -> str:
    return " and ".join(f"{name}={show(value)}" for name, value in settings.items())


def adopted_in(findings: Iterable[Finding]) -> dict[str, Any]:
    return {name: value for one in findings if one.level == "note" for name, value in one.settings.items()}
