"""MkDocs hooks that make the README the site's front page, so that its text and its links exist once."""

from pathlib import Path
from typing import Any

from mkdocs.structure.files import File

README = Path(__file__).parents[1] / "README.md"


def on_files(files: Any, config: Any) -> None:
    files.append(File.generated(config, "index.md", content=README.read_text().replace("](docs/", "](")))


def on_page_markdown(markdown: str, **_: Any) -> str:
    return markdown.replace("](../README.md", "](index.md")
