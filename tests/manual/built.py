"""The built site is whole, and needs no network. `make test-docs` builds it and runs this file."""

import json
import re
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest
from bs4 import BeautifulSoup
from manual.names import public_names

ROOT = Path(__file__).resolve().parents[2]
SITE = ROOT / "build" / "site"


@pytest.fixture(scope="module")
def pages():
    """Every built page, parsed, except the listings of source code, which are large."""
    paths = [path for path in SITE.rglob("*.html") if "_modules" not in path.parts]
    assert SITE / "index.html" in paths
    return {path: BeautifulSoup(path.read_bytes(), "html.parser") for path in paths}


def test_every_public_name_is_described(pages):
    described = {
        entry["id"]
        for page in pages.values()
        for entry in page.select("dt.py[id]")
        if entry.find_next_sibling("dd").text.strip()
    }
    assert public_names() - described == set()


def test_nothing_is_loaded_from_the_network(pages):
    loaded = [
        tag.get("src") or tag["href"]
        for page in pages.values()
        for tag in page.select("[src], link[href]")
    ]
    for sheet in SITE.rglob("*.css"):
        loaded += re.findall(r"(?:url\(|@import )[\"']?([^\"')]+)", sheet.read_text("utf-8"))
    assert "maths.ttf" in loaded
    assert (SITE / "_static" / "maths.ttf").is_file()
    assert {address for address in loaded if urlsplit(address).netloc} == set()


def test_links_lead_to_files_of_the_site(pages):
    targets = {
        (path.parent / unquote(address.path)).resolve()
        for path, page in pages.items()
        for tag in page.select("[src], [href]")
        if not (address := urlsplit(tag.get("src") or tag["href"])).scheme
    }
    assert {path for path in targets if not (path.exists() and path.is_relative_to(SITE))} == set()


def test_the_sidebar_holds_every_page(pages):
    sources = [*ROOT.glob("docs/*.md"), *ROOT.glob("notebooks/*.ipynb")]
    expected = {path.relative_to(ROOT).with_suffix(".html").as_posix() for path in sources}
    listed = {link["href"] for link in pages[SITE / "index.html"].select(".sidebar-tree a")}
    assert expected - listed == set()


def test_maths_is_rendered(pages):
    assert pages[SITE / "docs" / "method.html"].select("math[display=block] msub")
    prose = [tag.text for page in pages.values() for tag in page.select("article p")]
    assert [text for text in prose if re.search(r"\$.*[\\_^].*\$", text)] == []


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_show_their_stored_pictures(pages, path):
    outputs = [
        out for cell in json.loads(path.read_bytes())["cells"] for out in cell.get("outputs", [])
    ]
    shown = pages[SITE / "notebooks" / f"{path.stem}.html"].select(".cell_output img")
    assert len(shown) == sum("image/png" in output.get("data", {}) for output in outputs)
