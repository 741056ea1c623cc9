"""MkDocs hooks. The README is the site's first page, and a source file that a page links to gets a page of its own."""

import posixpath
import re
from pathlib import Path

from mkdocs.structure.files import File, InclusionLevel

ROOT = Path(__file__).parent.parent
_LINK = re.compile(r"(?<=\]\()(?!https?:|#)[^)#]+")


def on_files(files, config):
    """Add those pages."""
    files.append(File.generated(config, "index.md", content=(ROOT / "README.md").read_text()))
    linked = {
        _target(file, link) for file in files.documentation_pages() for link in _LINK.findall(file.content_string)
    }
    for path in sorted(linked):
        if not path.startswith("docs/") and (ROOT / path).is_file():
            code = f"````{Path(path).suffix[1:]}\n{(ROOT / path).read_text()}````"
            content = f"---\nsearch: {{exclude: true}}\n---\n# `{path}`\n\n{code}\n"
            files.append(File.generated(config, _page(path), content=content, inclusion=InclusionLevel.NOT_IN_NAV))
    return files


def on_page_markdown(markdown, page, **_):
    """Point each link at its page."""
    if page.file.src_uri.startswith("source/"):
        return markdown
    folder = posixpath.dirname(page.file.src_uri) or "."
    return _LINK.sub(lambda link: posixpath.relpath(_page(_target(page.file, link[0])), folder), markdown)


def _target(file, link):
    """A link's path in the repository."""
    folder = "" if file.src_uri == "index.md" else posixpath.dirname(f"docs/{file.src_uri}")
    return posixpath.normpath(posixpath.join(folder, link))


def _page(path):
    return path.removeprefix("docs/") if path.startswith("docs/") else f"source/{path}.md"
