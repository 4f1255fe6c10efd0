"""What is asked of one scan, and what the site that runs it has laid down."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from gadgets.outputs.dicom.pacs import Pacs
from gadgets.settings import Settings, canonical_name, parse_settings
from recon.errors import InputError
from recon.findings import Finding

SITE_ONLY = {"scheduler", "memory_limit_gib", "working_memory_gib"}


@dataclass(frozen=True)
class Request:
    settings: dict[str, str] = field(default_factory=dict)
    dicom: bool = False  # answer with DICOM files instead of MRD images
    from_gadgetron: bool = False  # the peer is a Gadgetron node, not a client
    findings: tuple[Finding, ...] = ()
    from_open_recon: bool = False
    noise_only: bool = False  # a measurement that others depend on, and that gives no images


@dataclass(frozen=True)
class Site:
    """A client controls the request, so it has no say in where files and connections go."""

    settings: dict[str, str] = field(default_factory=dict)
    spool: Path | None = None
    dicom: Path | None = None
    pacs: Pacs | None = None
    is_gadget: bool = False  # one scan has the process to itself, and its chain is the site's own

    @classmethod
    def of_gadget(cls, application: str) -> "Site":
        folder = os.environ.get("PHASECYCLE_DICOM_DIR")
        address = os.environ.get("PHASECYCLE_PACS")
        if address and not folder:
            raise InputError("PHASECYCLE_PACS is set alone; set PHASECYCLE_DICOM_DIR too, where unsent images stay.")
        own_title = os.environ.get("PHASECYCLE_AE_TITLE") or Pacs.own_title
        pacs = Pacs.parse(address, own_title, Pacs.retries) if address else None
        return cls({"application": application}, None, Path(folder) if folder else None, pacs, is_gadget=True)

    def settings_for(self, request: Request) -> Settings:
        if not self.is_gadget and (forbidden := SITE_ONLY & set(map(canonical_name, request.settings))):
            raise InputError(
                f"A client may not set {', '.join(sorted(forbidden))}",
                remedy="pass it to `phasecycle serve --set`",
                code="site_setting",
            )
        return parse_settings(self.settings, request.settings)
