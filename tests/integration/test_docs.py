import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest
from bs4 import BeautifulSoup

import phasecycle

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]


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


SOURCE = "".join(
    path.read_text() for name in ("recon", "gadgets", "phasecycle") for path in (ROOT / name).rglob("*.py")
)


def test_each_code_has_a_row_and_each_row_a_code():
    start = r'\b(?:doubt|warn|note|withhold)\(\s*|assumed,\s*|Finding\(\s*"\w+",\s*|presence, '
    codes = set(re.findall(rf'(?:{start})"(\w+)"', SOURCE))
    rows = re.findall(r"^\| `(\w+)` \| \S", (ROOT / "docs/checks.md").read_text(), re.MULTILINE)
    assert len(codes) > 100 and len(rows) == len(set(rows))
    assert codes - set(rows) == set()
    assert [code for code in rows if f'"{code}"' not in SOURCE] == ["missing_slice"]  # which is put together


def test_each_attribute_is_in_the_manual():
    attributes = set(re.findall(r'"(PhaseCycle\w+)"', SOURCE))
    of_a_header = {"PhaseCycleAssumedGeometry", "PhaseCycleFinding", "PhaseCyclePulseq"}
    assert attributes - of_a_header <= set(re.findall(r"`(\w+)`", (ROOT / "docs/images.md").read_text()))


@pytest.mark.slow
def test_the_built_page_shows_each_example(tmp_path):
    pytest.importorskip("mkdocstrings")
    subprocess.run([sys.executable, "-m", "mkdocs", "build", "-q", "-d", tmp_path], cwd=ROOT, check=True)
    shown = BeautifulSoup((tmp_path / "examples.html").read_text(), "html.parser").select("pre code")
    examples = [path.read_text().strip() for path in ROOT.glob("examples/*.py")]
    assert sorted(code.get_text().strip() for code in shown) == sorted(examples)


def test_the_citation_is_of_this_version():
    assert f"version: {phasecycle.__version__}" in (ROOT / "CITATION.cff").read_text().splitlines()
