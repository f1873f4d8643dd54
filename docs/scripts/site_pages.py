"""MkDocs hooks, so that the same files read well in the checkout and on the site."""

import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[2]


def on_files(files, config):
    """The README is the home page."""
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    return files


def on_page_markdown(markdown, **_):
    """The site holds no source files, so links to them become text. A broken one stays, and fails the build."""

    def unlinked(link):
        return link["text"] if (ROOT / link["path"]).exists() else link[0]

    markdown = markdown.replace("](../README.md", "](index.md")
    return re.sub(r"\[(?P<text>[^][]+)\]\(\.\./(?P<path>[^)]+)\)", unlinked, markdown)
