"""Add "(notebook)" to a notebook's title, which a guide may share, and a link to download it."""

from pathlib import Path

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("doctree-read", _mark, priority=400)  # Before titles and downloads are collected.
    return {"parallel_read_safe": True}


def _mark(app: Sphinx, doctree: nodes.document) -> None:
    source = Path(app.env.doc2path(app.env.docname))
    if source.suffix == ".ipynb":
        title = next(doctree.findall(nodes.title))
        title += nodes.Text(" (notebook)")
        text = nodes.inline(text=f"Download {source.name}")
        link = addnodes.download_reference("", "", text, reftarget=source.name)
        title.parent.insert(1, nodes.paragraph("", "", link))
