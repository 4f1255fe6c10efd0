from pathlib import Path

import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

from gadgets.settings import TABLE, parse_settings
from phasecycle.cli import cli
from recon import InputError
from tests.support.streams import changes_in


def listed(settings):
    return [entry for name in settings.applications for entry in settings.changed(settings.options_of(name))]


def retyped(settings):
    return parse_settings(dict(entry.split("=", 1) for entry in listed(settings)))


def test_values_are_typed_and_later_layers_win():
    settings = parse_settings(
        {"seed": "1", "te_ms": "1.2, 2.4"}, {"seed": "2", "phaseCycling": "False", "flow_matrix": "0,0,0;1,0,0"}
    )
    assert changes_in(settings) == {
        "seed": 2,
        "te_ms": (1.2, 2.4),
        "phase_cycling": False,
        "flow_matrix": ((0, 0, 0), (1, 0, 0)),
    }
    assert changes_in(retyped(settings)) == changes_in(settings)


def test_an_unknown_name_suggests_the_nearest():
    with pytest.raises(InputError, match="did you mean venc_cm_s"):
        parse_settings({"venc_cms_": "1", "venc": "150"})


@pytest.mark.parametrize(
    ("name", "text"),
    [("seed", "1.5"), ("phase_weight", "nan"), ("solver", "slow"), ("recon_matrix", "4,4"), ("device", "gpu")],
)
def test_bad_values_name_the_setting(name, text):
    with pytest.raises(InputError, match=name):
        parse_settings({name: text})


@given(st.sampled_from(list(TABLE)), st.text("0123456789,;.-e naif[]") | st.text())
def test_any_text_is_refused_or_survives_a_round_trip(name, text):
    try:
        settings = parse_settings({name: text})
    except InputError:
        return
    assert listed(retyped(settings)) == listed(settings)


def test_the_reference_page_is_current():
    assert (
        CliRunner().invoke(cli, ["settings"]).output in (Path(__file__).parents[2] / "docs" / "settings.md").read_text()
    )
