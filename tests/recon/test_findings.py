import logging
from dataclasses import replace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gadgets.mrd.images import IMAGE_HEAD, Image, finding_attributes, parse_meta
from phasecycle.export.older_images import in_current_form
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


def test_an_older_image_is_read_from_its_text():
    meta = {name: values for name, values in finding_attributes(FINDINGS).items() if name != "PhaseCycleFindings"}
    image = in_current_form(stored(meta | {"PhaseCycleRole": ["magnitude"]}))
    assert [finding.level for finding in image.findings] == ["doubt", "assumption", "note"]
    assert image.doubts == [str(image.findings[0])] == [DOUBT]


def test_what_format_4_says_only_in_words_becomes_a_record():
    shift = Finding("note", "chemical_shift", "fat's shift of 0.3 voxels during the readout is not corrected")
    words = {"PhaseCycleRole": ["water"], "PhaseCycleSampling": ["3.50x undersampled"]}
    image = in_current_form(stored(finding_attributes([shift]) | words | {"PhaseCycleModel": ["Maxwell corrected"]}))
    assert [finding.code for finding in image.findings] == ["chemical_shift_uncorrected", "maxwell_corrected"]
    assert image.number("PhaseCycleUndersampling") == 3.5


@given(st.sampled_from(["{", "[]", "3", '{"level": "doubt"}', '{"level": [], "code": "", "text": ""}']))
def test_a_damaged_record_does_not_hide_a_doubt(damaged):
    assert stored(finding_attributes(FINDINGS) | {"PhaseCycleFindings": [damaged]}).doubts == [DOUBT]
