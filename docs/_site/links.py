"""Links to files and folders of the repository that are not pages: the site gets a copy."""

import html
import shutil
from pathlib import Path
from urllib.parse import quote

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.util.osutil import relative_uri


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("doctree-read", _link_to_copies)
    return {"parallel_read_safe": True}


def _link_to_copies(app: Sphinx, doctree: nodes.document) -> None:
    """Copy what MyST does not copy itself: folders, and Markdown files that are not pages."""
    page = app.env.docname
    for link in list(doctree.findall(addnodes.pending_xref)):
        if link["reftype"] != "myst" or link["reftarget"] in app.env.found_docs:
            continue
        if link["refdomain"] == "doc":
            path = app.srcdir / f"{link['reftarget']}.md"
        else:
            path = Path(app.env.relfn2path(link["reftarget"], page)[1])
        if path.exists():
            copy = _copy(path, app.outdir / path.relative_to(app.srcdir))
            address = relative_uri(page, copy.relative_to(app.outdir).as_posix())
            link.replace_self(nodes.reference("", "", *link.children, refuri=address))


def _copy(source: Path, copy: Path) -> Path:
    """Copy a file or folder, and return the file to link to: for a folder, a generated index."""
    copy.parent.mkdir(parents=True, exist_ok=True)
    if source.is_file():
        return shutil.copyfile(source, copy)
    shutil.copytree(
        source,
        copy,
        ignore=shutil.ignore_patterns(".*", "__pycache__", "build"),
        dirs_exist_ok=True,
    )
    index = copy / "index.html"
    files = sorted(path for path in copy.rglob("*") if path.is_file() and path != index)
    names = [path.relative_to(copy).as_posix() for path in files]
    items = "".join(f'<li><a href="{quote(name)}">{html.escape(name)}</a>' for name in names)
    title = html.escape(source.name)
    head = f'<!doctype html><meta charset="utf-8"><title>{title}</title>'
    index.write_text(f"{head}<h1>{title}</h1><ul>{items}</ul>", encoding="utf-8")
    return index
