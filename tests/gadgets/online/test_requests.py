"""Settings in the forms that clients send them: applied or refused, never dropped."""

import json

import pytest

from gadgets.online.chains import Request, request_inline, with_parameters
from gadgets.settings import TABLE, parse_settings
from recon import InputError
from recon.spelling import default_numbers
from tests.support.streams import changes_in, settings_of

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"]
SEED = '<property name="seed" value="7"/>'


def chain(inside="", beside=""):
    node = f'<external><execute name="gadgets" target="flow" type="python"/>{inside}</external>'
    return f'<?xml version="1.0"?><configuration><stream>{beside}{node}</stream></configuration>'


def from_json(message, request=None):
    return with_parameters(request or Request(), json.dumps(message).encode())


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_any_unicode_encoding(encoding):
    for text in (chain(f"<configuration>{SEED}</configuration>"), f"<configuration>{SEED}</configuration>\0"):
        assert request_inline(text.encode(encoding)).settings["seed"] == "7"
    assert with_parameters(Request(), '{"parameters": {"seed": 7}}\0'.encode(encoding)).settings == {"seed": "7"}


@pytest.mark.parametrize(
    "document",
    [
        chain(SEED),
        chain('<configuration/><configuration><property name="Seed" value=" 7 "/></configuration>'),
        chain("<configuration><property><name> seed </name><value>7</value></property></configuration>"),
    ],
)
def test_a_property_in_either_of_gadgetrons_forms(document):
    assert changes_in(parse_settings(request_inline(document.encode()).settings)) == {"application": "flow", "seed": 7}


@pytest.mark.parametrize(
    "inside",
    [
        '<property name="seed" val="7"/>',
        '<property name="seed" value="7">8</property>',
        "seed=7",
        "<seed>7</seed>",
        '<property name="seed">7</property>',
    ],
)
def test_an_unclear_property_is_refused(inside):
    with pytest.raises(InputError, match="seed"):
        parse_settings(request_inline(chain(f"<configuration>{inside}</configuration>").encode()).settings)


@pytest.mark.parametrize(
    "document", [chain(beside=SEED), chain('<configuration seed="7"/>'), chain(f"<group>{SEED}</group>")]
)
def test_a_setting_in_another_place_is_refused(document):
    with pytest.raises(InputError, match="write a setting as"):
        request_inline(document.encode())


def test_a_setting_given_to_another_gadget_is_reported():
    assert (
        "seed belongs to another gadget"
        in request_inline(chain(beside=f"<gadget>{SEED}</gadget>").encode()).findings[0].text
    )


@pytest.mark.parametrize(
    "message", [{"seed": 7}, {"Parameters": {"seed": 7}}, {"version": "1", "parameters": {}, "seed": 7}]
)
def test_json_with_or_without_parameters(message):
    assert from_json(message).settings == {"seed": "7"}


def test_a_json_config_keeps_the_chains_properties():
    request = from_json({"parameters": {"config": "water_fat"}}, request_inline(chain(SEED).encode()))
    assert request.settings == {"application": "water_fat", "seed": "7"}


def test_stock_keys_warn_and_other_unknown_ones_refuse():
    request = from_json({"parameters": {"options": "none", "sendOriginal": True, "seed": 7}})
    assert request.settings == {"seed": "7"}
    assert "options, sendOriginal" in request.findings[0].text
    with pytest.raises(InputError, match="Unknown setting"):
        parse_settings(from_json({"parameters": {"venc": 3}}).settings)


def test_json_values_of_every_type():
    given = {
        "application": "FLOW",
        "r2star": False,
        "teMs": [1.2, 2],
        "flowMatrix": [[0, 0, 0], [0, 0, 1]],
        "device": "CPU",
    }
    assert changes_in(parse_settings(from_json({"parameters": given}).settings)) == {
        "application": "flow",
        "r2star": "off",
        "te_ms": (1.2, 2),
        "flow_matrix": ((0, 0, 0), (0, 0, 1)),
        "device": "cpu",
    }


@pytest.mark.parametrize("given", [{"fat_peaks_ppm": "-3,4", "fat_amplitudes": "1,0"}, {"te_ms": "1,2 2,4"}])
def test_decimal_commas_are_refused(given):
    with pytest.raises(InputError, match=list(given)[-1]):
        parse_settings(given)


@pytest.mark.parametrize(
    "name", [name for name, entry in TABLE.items() if entry.default is None and entry.metadata["span"]]
)
def test_every_optional_number_has_a_number_for_its_default(name):
    for text in (f"{default_numbers(TABLE[name])[0]:.1f}", "default"):
        assert not changes_in(parse_settings({name: text}))


def test_numbers_that_have_a_meaning_keep_it():
    given = {"center_line": 0, "cardiac_frames": 0, "temperature_c": -1, "precession": -1}
    assert changes_in(settings_of(**given)) == given


def test_json_behind_a_comment_is_refused_and_a_log_line_is_ignored():
    with pytest.raises(InputError, match="JSON"):
        with_parameters(Request(), b'// mine\n{"parameters": {"seed": 7}}')
    assert with_parameters(Request(), b"INFO sending {3} scans") == Request()
