"""Pages link to notebooks and examples outside docs/. The site takes a copy of each such file."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

DOCS = Path(__file__).resolve().parent
LINK = re.compile(r"\]\((\.\./[^)#]+)\)")


def outside(page: File, link: str) -> Path | None:
    """The file that a link names, from the repository's root, if it lies outside docs/."""
    target = (DOCS / page.src_uri).parent.joinpath(link).resolve()
    is_outside = target.is_file() and not target.is_relative_to(DOCS)
    return target.relative_to(DOCS.parent) if is_outside else None


def on_files(files: Files, config: Any) -> Files:
    pages = files.documentation_pages()
    linked = {outside(page, link) for page in pages for link in LINK.findall(page.content_string)}
    for path in filter(None, linked):
        source = str(DOCS.parent / path)
        copy = File.generated(config, f"files/{path.as_posix()}", abs_src_path=source)
        copy.inclusion = type(copy.inclusion).INCLUDED  # though exclude_docs names *.py
        files.append(copy)
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    def moved(link: re.Match[str]) -> str:
        path, up = outside(page.file, link[1]), "../" * page.file.src_uri.count("/")
        return f"]({up}files/{path.as_posix()})" if path else link[0]

    return LINK.sub(moved, markdown)
