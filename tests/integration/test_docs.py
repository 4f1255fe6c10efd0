import inspect
import re
from pathlib import Path

import pytest

import gadgets
import phasecycle
import recon

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.filterwarnings("error")
def test_the_python_examples_run_and_find_their_waveform(caplog):
    names = {}
    for example in re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL):
        exec(example, names)
    assert names["figures"].regurgitant_fraction_percent == pytest.approx(100 * 20 / 130, abs=2)
    assert not [record.message for record in caplog.records if record.levelname == "WARNING"]
    assert names["image"].shape == (96, 96)
    errors = [abs(abs(names[name]) - names["body"]).mean() for name in ("magnitude", "start")]
    assert errors[0] < errors[1] / 2


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


PUBLIC = {name: getattr(phasecycle, name) for name in phasecycle.__all__ if name != "__version__"}


def test_the_reference_has_an_entry_for_each_public_name():
    assert sorted(re.findall(r"^::: phasecycle\.(\w+)", (ROOT / "docs/api.md").read_text(), re.MULTILINE)) == sorted(
        PUBLIC
    )


@pytest.mark.parametrize("name", [name for name, thing in PUBLIC.items() if inspect.isfunction(thing)])
def test_a_public_function_describes_each_argument_and_what_it_returns_and_raises(name):
    signature, text = inspect.signature(PUBLIC[name]), inspect.getdoc(PUBLIC[name])
    assert re.findall(r"^    \**(\w+): ", text.partition("Args:")[2].split("\n\n")[0], re.MULTILINE) == list(
        signature.parameters
    )
    assert ("Returns:" in text) == (signature.return_annotation is not None)
    assert "Raises:" in text or name == "doubt"


@pytest.mark.parametrize(
    "name",
    [
        "Finding",
        "Protocol",
        "Role",
        "Scan",
        "Variable",
        "PhaseModel",
        "WaveletPrior",
        "TemporalPrior",
        "DivergenceFreePrior",
    ],
)
def test_a_class_that_users_make_describes_each_argument(name):
    assert re.findall(r"^    (\w+): ", inspect.getdoc(PUBLIC[name]).partition("Raises:")[0], re.MULTILINE) == list(
        inspect.signature(PUBLIC[name]).parameters
    )


def test_each_doubt_and_each_attribute_is_in_the_manual():
    source = "".join(
        path.read_text() for package in (recon, gadgets) for path in Path(package.__file__).parent.rglob("*.py")
    )
    doubts = set(re.findall(r'(?:\bdoubt\(\s*|Finding\("doubt", |presence, )"(\w+)"', source))
    assert len(doubts) > 15 and doubts <= set(re.findall(r"`(\w+)`", (ROOT / "docs/checks.md").read_text()))
    attributes = set(re.findall(r'"(PhaseCycle\w+)"', source)) - {
        "PhaseCycleAssumedGeometry",
        "PhaseCycleFinding",
    }  # of a header
    assert attributes <= set(re.findall(r"`(\w+)`", (ROOT / "docs/images.md").read_text()))


def test_the_citation_is_of_this_version():
    assert f"version: {phasecycle.__version__}" in (ROOT / "CITATION.cff").read_text().splitlines()
