"""MkDocs hooks that put the README and the changelog on the site, so that their text and their links exist once."""

from pathlib import Path
from typing import Any

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
PAGES = {"README.md": "index.md", "CHANGELOG.md": "CHANGELOG.md"}


def on_files(files: Any, config: Any) -> None:
    for name, page in PAGES.items():
        files.append(File.generated(config, page, content=(ROOT / name).read_text().replace("](docs/", "](")))


def on_page_markdown(markdown: str, **_: Any) -> str:
    return markdown.replace("](../README.md", "](index.md").replace("](../CHANGELOG.md", "](CHANGELOG.md")
