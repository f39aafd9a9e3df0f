"""What the site takes from outside docs/: the notebooks as pages, and copies of linked files."""

import re
import sys
import tempfile
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page
from nbconvert import MarkdownExporter
from nbformat import NotebookNode

DOCS = Path(__file__).resolve().parent
sys.path.insert(0, str(DOCS.parent))

from docs.notebook_runs import executed  # noqa: E402

LINK = re.compile(r"\]\((\.\./[^)#]+|\w+\.ipynb)(#[^)]*)?\)")
FORMULA = re.compile(r"\$\$(.+?)\$\$|\$([^$\n]+)\$", re.S)


def in_site(page: File, link: str) -> str | None:
    """Return the site's path of a file that a link names from outside docs/, or that lies there."""
    from_notebook = page.src_uri.startswith("notebooks/")
    root = DOCS.parent if from_notebook else DOCS
    target = (root / page.src_uri).parent.joinpath(link).resolve()
    if target.is_relative_to(DOCS):
        return target.relative_to(DOCS).as_posix() if from_notebook else None
    if not target.is_file():
        return None
    path = target.relative_to(DOCS.parent)
    return (
        path.with_suffix(".md").as_posix()
        if path.suffix == ".ipynb"
        else f"files/{path.as_posix()}"
    )


def notebook_files(config: MkDocsConfig, path: Path, notebook: NotebookNode) -> list[File]:
    """Return a notebook's page and its pictures. Formulas become MathML, which needs no script."""
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            cell.source = FORMULA.sub(
                lambda f: convert(f[1] or f[2], display="block" if f[1] else "inline"), cell.source
            )
        else:
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    text, resources = MarkdownExporter().from_notebook_node(notebook, {"unique_key": path.stem})
    text = re.sub("<table [^>]*>", "<table>", text)  # the theme styles only a table with no class
    text += f"\n\nThis page is `notebooks/{path.name}` in the repository.\n"
    contents = {f"{path.stem}.md": text, **resources["outputs"]}
    return [
        File.generated(config, f"notebooks/{name}", content=content)
        for name, content in contents.items()
    ]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    with tempfile.TemporaryDirectory() as scratch:
        for path, notebook in executed(Path(scratch)).items():
            for file in notebook_files(config, path, notebook):
                files.append(file)
    pages = files.documentation_pages()
    linked = {
        in_site(page, link) for page in pages for link, _ in LINK.findall(page.content_string)
    }
    for path in (path for path in linked if path and path.startswith("files/")):
        copy = File.generated(
            config, path, abs_src_path=str(DOCS.parent / path.removeprefix("files/"))
        )
        copy.inclusion = InclusionLevel.INCLUDED  # though exclude_docs names *.py
        files.append(copy)
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    def moved(link: re.Match[str]) -> str:
        path, up = in_site(page.file, link[1]), "../" * page.file.src_uri.count("/")
        return f"]({up}{path}{link[2] or ''})" if path else link[0]

    return LINK.sub(moved, markdown)
