"""What a scan is and what would be done with it, without reconstructing it or naming the patient."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from gadgets.intake.arrival.completeness import NOUNS
from gadgets.intake.arrival.noise import NoiseScan
from gadgets.intake.protocol.declared import DeclaredProtocol
from gadgets.intake.protocol.velocity_encoding import stated_moments, stated_vencs
from gadgets.intake.protocol.vendors import vendor_of
from gadgets.mrd.header import Header, for_label
from gadgets.mrd.readouts import Readout
from gadgets.pipeline.caller import Caller
from gadgets.pipeline.jobs import Job
from gadgets.pipeline.planner import Planner
from gadgets.settings import Settings
from phasecycle.readers.pulseq.samples import SampleArray
from phasecycle.readers.pulseq.sequence import read_sequence
from phasecycle.readers.pulseq.source import WithSequence
from recon.findings import Finding, collect_findings
from recon.spelling import show

LEVELS = {"note": "note", "assumption": "assumed", "doubt": "doubt"}


def describe_scan(
    header: Header, settings: Settings, readouts: Iterable[Readout], noise: NoiseScan | None = None
) -> Iterator[tuple[str, str]]:
    """Maps lines. A scan that would be refused raises, after the lines that its header gives."""
    field_t = settings.field_strength_t or for_label(lambda: header.field_t)
    yield "system", f"{vendor_of(header).name} vendor, " + (f"{field_t:.3g} T" if field_t else "unknown field")
    planner = Planner(header, settings, noise, Caller(only_describes=True))
    with collect_findings():  # the planner gives them
        declared = DeclaredProtocol(header, settings)
    yield "encoded", str(declared.encoded)
    yield "trajectory", declared.trajectory[:30]
    yield "images", str(declared.recon)
    volumes = 0
    findings: dict[Finding, None] = {}
    for job in planner.plan(readouts):
        if not volumes:
            yield from _describe_job(job)
        volumes += job.acquired
        with collect_findings(job.findings):
            job.plan.method.check_acquisition([part.kspace for part in job.measurements])
        findings |= dict.fromkeys(job.findings)
    yield "readouts", ", ".join(f"{count} {kind.value}" for kind, count in planner.buffer.kinds.items()) or "none"
    yield "volumes", f"{volumes} (slices or slabs, times repetitions)"
    yield "noise", "from the noise scan" if planner.buffer.noise else "estimated from the data"
    if planner.incomplete:
        yield "doubt", planner.incomplete
    yield from ((LEVELS[finding.level], str(finding)) for finding in findings)


def describe_sequence(path: Path, settings: Settings) -> Iterator[tuple[str, str]]:
    """What a Pulseq sequence would give, before it is scanned."""
    with collect_findings() as findings:
        played = read_sequence(path)
        header = WithSequence(SampleArray(None, played), played, settings.given).header
        declared = DeclaredProtocol(header, settings)
    yield "encoded", str(declared.encoded)
    yield "trajectory", declared.trajectory
    yield "images", str(declared.recon)
    yield "readouts", str(len(played.paths))
    yield "counters", ", ".join(f"{header.count(name)} {noun}" for name, noun in NOUNS.items())
    yield "echo times", f"{show(tuple(header.numbers('sequenceParameters/TE')))} ms"
    if venc := stated_vencs(header):
        yield "VENC", f"{show(venc)} cm/s, with flow_matrix {show(stated_moments(header, header.count('set')))}"
    yield from ((LEVELS[finding.level], str(finding)) for finding in findings)


def _describe_job(job: Job) -> Iterator[tuple[str, str]]:
    plan = job.plan
    measurement = job.measurements[0]
    kspace = measurement.kspace
    yield "application", "; ".join(filter(None, [plan.name, plan.method.summary]))
    yield "k-space", f"{kspace.coils} channels, {kspace.shape[0]} echoes or encodes, {kspace.shape[1]} frames"
    yield "sampling", kspace.describe()
    with collect_findings() as findings:
        lines = measurement.reference or kspace.corrected(plan.method.options)
        if lines.is_cartesian:  # one channel tells the region's size
            lines = replace(lines, data=lines.data[:, :1])
        x, z, y = lines.calibration_data().centre.shape[2:]
    yield "calibration", f"{x} x {y} x {z} from {'reference data' if measurement.reference else 'the imaging data'}"
    yield from ((LEVELS[finding.level], str(finding)) for finding in findings)
