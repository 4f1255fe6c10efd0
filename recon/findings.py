"""What a reconstruction has to say of itself: what it did, what it had to assume, and why it may be wrong."""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any, Literal

DOUBT_HEADING = "Check these images"
log = logging.getLogger("phasecycle")


@dataclass(frozen=True)
class Finding:
    """One thing that a reconstruction did, assumed or doubts. `str` gives it as it is logged.

    Attributes:
        level: A `note` says what was done. An `assumption` is worth checking once for a protocol.
            A `doubt` says that these images may be wrong.
        code: Names the kind of finding, and does not change with the wording. Filter on this.
        text: What was found, without a full stop.
        remedy: What to do about it, in words. Empty if nothing is to be done, or nothing is known to help.
        settings: The settings that carry the remedy out, where one value is known to. Of a note, those that the
            samples showed to be right, and that were adopted.
        place: The slices and repetitions that a doubt concerns, if the scan has others.
        withheld: The roles that are left out or masked for this reason.
    """

    level: Literal["note", "assumption", "doubt"]
    code: str
    text: str
    remedy: str = ""
    settings: Mapping[str, Any] = field(default_factory=dict, hash=False)
    place: str = ""
    withheld: Sequence[str] = field(default=(), hash=False)

    def __str__(self) -> str:
        if self.level == "doubt":
            return doubts_in([self])[0]
        if self.level == "note":
            return f"Note: {self.text}"
        return f"{self.text}; {self.remedy}." if self.remedy else f"{self.text}."


_collected: ContextVar[list[Finding] | None] = ContextVar("findings", default=None)


def note(code: str, text: str) -> None:
    """Say what was done. `text` is a clause, which ends up in the image comment."""
    report([Finding("note", code, text)])


def warn(code: str, text: str, remedy: str = "", **settings: Any) -> None:
    """Report an assumption. `text` begins a sentence, and `remedy` ends it."""
    report([Finding("assumption", code, text, remedy, settings)])


def doubt(code: str, text: str, remedy: str = "", **settings: Any) -> None:
    """Report why, and where, the images may be wrong. It joins the findings of the reconstruction that is running.

    Args:
        code: Names the kind of doubt, as a lower-case identifier.
        text: The reason, as a clause without a capital or a full stop, since it may be joined to others.
        remedy: What to do about it, likewise.
        **settings: Any settings that carry the remedy out.
    """
    report([Finding("doubt", code, text, remedy, settings)])


def report(findings: Iterable[Finding]) -> None:
    """Hand findings to the enclosing `collect_findings`, or else to the log."""
    findings = list(dict.fromkeys(findings))
    if (collected := _collected.get()) is not None:
        collected += [finding for finding in findings if finding not in collected]
        return
    for warning in warnings_in(findings):
        log.warning("%s", warning)
    for finding in findings:
        if finding.level == "note":
            log.info("%s", finding)


@contextmanager
def collect_findings(onto: list[Finding] | None = None, *, pass_on: bool = False) -> Iterator[list[Finding]]:
    """Gather this thread's findings, to travel with their images. `pass_on` also reports them, when the block ends."""
    collected = [] if onto is None else onto
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)
        report(collected if pass_on else ())


def doubts_in(findings: Iterable[Finding]) -> list[str]:
    """The one warning that holds all the doubts of some images, or none."""
    doubts = [finding for finding in dict.fromkeys(findings) if finding.level == "doubt"]
    reasons = "; ".join(f"{one.text} ({one.remedy})" if one.remedy else one.text for one in doubts)
    return [f"{DOUBT_HEADING}{first.place and f' ({first.place})'}: {reasons}." for first in doubts[:1]]


def warnings_in(findings: Iterable[Finding]) -> list[str]:
    """Any doubt, and then each assumption, as text."""
    distinct = dict.fromkeys(findings)
    return doubts_in(distinct) + [str(finding) for finding in distinct if finding.level == "assumption"]


def name_runs(numbers: Iterable[int]) -> str:
    """Such as `1-3, 7`."""
    runs = [[number for _, number in run] for _, run in groupby(enumerate(sorted(set(numbers))), lambda p: p[1] - p[0])]
    names = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    return ", ".join(names[:8]) + (" and more" if len(names) > 8 else "")
