import logging
from dataclasses import replace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gadgets.mrd.images import IMAGE_HEAD, Image, finding_attributes, parse_meta
from recon.findings import Finding, collect_findings, doubt, note, warn

FINDINGS = [
    Finding("assumption", "a", "A size is assumed", "set it"),
    Finding("doubt", "b", "fat may be swapped", "try precession=-1", {"precession": -1}, "slice 2"),
    Finding("note", "c", "blur is corrected"),
    Finding("doubt", "d", "the fit is poor", place="slice 2"),
]
DOUBT = "Check these images (slice 2): fat may be swapped (try precession=-1); the fit is poor."


def stored(meta):
    image = Image(np.zeros((), IMAGE_HEAD), np.zeros((1, 1), "f4"), meta)
    return replace(image, meta=parse_meta(image.serialised()[1]))


def test_doubts_are_logged_once_and_as_one_when_their_block_ends(caplog):
    with caplog.at_level(logging.INFO), collect_findings(pass_on=True):
        warn("a", "A size is assumed", "set it")
        note("c", "blur is corrected")
        for reason in ("one", "two", "one"):
            doubt("d", reason)
        assert not caplog.records
    assert [(record.levelname, record.message) for record in caplog.records] == [
        ("WARNING", "Check these images: one; two."),
        ("WARNING", "A size is assumed; set it."),
        ("INFO", "Note: blur is corrected"),
    ]


def test_an_image_keeps_its_findings_whole():
    image = stored(finding_attributes(FINDINGS))
    assert (image.findings, image.doubts, image.warnings) == (FINDINGS, [DOUBT], [DOUBT, "A size is assumed; set it."])


@given(st.text(min_size=1))
def test_the_level_does_not_depend_on_the_words(text):
    finding = Finding("assumption", "a", f"Check these images: {text}")
    image = stored(finding_attributes([finding]))
    assert (image.findings, image.doubts) == ([finding], [])


@given(st.sampled_from([None, "{", "[]", "3", '{"level": "doubt"}', '{"level": [], "code": "", "text": ""}']))
def test_an_older_or_damaged_image_is_read_from_its_text(damaged):
    meta = {name: values for name, values in finding_attributes(FINDINGS).items() if name != "PhaseCycleFindings"}
    image = stored(meta | ({"PhaseCycleFindings": [damaged]} if damaged else {}))
    assert [finding.level for finding in image.findings] == ["doubt", "assumption", "note"]
    assert image.doubts == [str(image.findings[0])] == [DOUBT]
