import re
from pathlib import Path

import pytest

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
