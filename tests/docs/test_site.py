import re
import subprocess
import sys

import pytest

from tests.docs.manual import PAGES, ROOT

README_LINKS = re.findall(r"\]\(([^)]+)\)", (ROOT / "README.md").read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    words = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", folder]
    done = subprocess.run(words, cwd=ROOT, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stderr
    return folder


def test_the_site_builds_strictly_and_loads_nothing_from_the_network(site):
    for name in ["index", *(page.stem for page in PAGES[1:])]:
        html = (site / f"{name}.html").read_text(encoding="utf-8")
        assert not re.findall(r'<(?:script|link|img)[^>]+(?:src|href)="(?:https?:)?//[^"]*', html), name


def test_the_readmes_links_resolve_in_the_checkout():
    """Their anchors are checked by the build, whose home page is the README."""
    assert [link for link in README_LINKS if not (ROOT / link.partition("#")[0]).exists()] == []


def test_the_readme_leads_to_every_page():
    assert {f"docs/{page.name}" for page in PAGES[1:]} <= set(README_LINKS)
