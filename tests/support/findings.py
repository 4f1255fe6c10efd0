from contextlib import contextmanager

from recon.findings import collect_findings, warnings_in


@contextmanager
def collect_warnings():
    """Once the block has ended, the list holds the text of its doubt and of each assumption."""
    warnings = []
    with collect_findings() as findings:
        yield warnings
    warnings += warnings_in(findings)


def codes(result):
    return [finding.code for finding in result.findings]
