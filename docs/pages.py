"""A Sphinx extension that lets the manual stay plain Markdown.

It writes a page into docs/generated for each public name, each example, the changelog and the notes
on contributing. Links to those files, and public names in backticks, then lead to these pages. The
front page is the README, and the sidebar follows the lists in index.md.
"""

import ast
import inspect
import re
import shutil
from pathlib import Path

from docutils import nodes
from sphinx.addnodes import pending_xref

import skfem_cubpyr
import skfem_cubpyr.helpers
import skfem_cubpyr.visuals

DOCS = Path(__file__).resolve().parent
ROOT = DOCS.parent
GENERATED = DOCS / "generated"
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))
MODULES = {
    name: module
    for module in (skfem_cubpyr, skfem_cubpyr.helpers, skfem_cubpyr.visuals)
    for name in module.__all__
}
PAGES = {
    ROOT / "README.md": "index",
    ROOT / "CHANGELOG.md": "generated/changelog",
    ROOT / "CONTRIBUTING.md": "generated/contributing",
    **{path: f"generated/examples/{path.stem}" for path in EXAMPLES},
}
LINK = re.compile(r"\]\(([\w./-]+\.(?:md|py|png))(#[\w-]+)?\)")


def site_path(file):
    return f"/{PAGES[file]}.md" if file in PAGES else "/" + file.relative_to(DOCS).as_posix()


def relinked(text, folder):
    """Markdown from ``folder``, with its links to files made absolute within the site."""
    return LINK.sub(
        lambda link: f"]({site_path((folder / link[1]).resolve())}{link[2] or ''})", text
    )


def toctree(entries, *options):
    return "\n".join(["", "```{toctree}", ":hidden:", *options, "", *entries, "```", ""])


def example_page(path):
    code = path.read_text(encoding="utf-8")
    tree = ast.parse(code)
    body = "\n".join(code.splitlines()[tree.body[0].end_lineno :]).strip()
    return (
        f"# {path.stem}\n\n{ast.get_docstring(tree)}\n\n"
        f"![The picture that this example draws](/images/{path.stem}.png)\n\n"
        f"Run it with `python run.py example {path.stem}`, or take "
        f"{{download}}`{path.name} </../examples/{path.name}>`.\n\n```python\n{body}\n```\n"
    )


def reference_page(name):
    module = MODULES[name]
    value = getattr(module, name)
    if inspect.isclass(value):
        foreign = [c.__name__ for c in value.__mro__ if not c.__module__.startswith("skfem_cubpyr")]
        entry = f".. autoclass:: {name}\n   :members:\n   :inherited-members: {', '.join(foreign)}"
    elif callable(value):
        entry = f".. autofunction:: {name}"
    else:
        entry = f".. autodata:: {name}\n   :no-value:"
    return f"{name}\n{'=' * len(name)}\n\n.. currentmodule:: {module.__name__}\n\n{entry}\n"


def write_pages(app):
    pages = {f"examples/{path.stem}.md": example_page(path) for path in EXAMPLES}
    pages |= {f"names/{name}.rst": reference_page(name) for name in MODULES}
    for name in ("CHANGELOG.md", "CONTRIBUTING.md"):
        pages[name.lower()] = relinked((ROOT / name).read_text(encoding="utf-8"), ROOT)
    shutil.rmtree(GENERATED, ignore_errors=True)
    for name, text in pages.items():
        (GENERATED / name).parent.mkdir(parents=True, exist_ok=True)
        (GENERATED / name).write_text(text, encoding="utf-8")


def front_page(contents):
    text = relinked((ROOT / "README.md").read_text(encoding="utf-8"), ROOT)
    for section in contents.split("\n## ")[1:]:
        entries = re.findall(r"(?m)^- \[(.+?)\]\((.+?)\)", section)
        entries = [f"{title} <{path}>" for title, path in entries if path != "/index.md"]
        text += toctree(entries, f":caption: {section.splitlines()[0]}")
    return text


def adapt_page(app, page, source):
    if page.startswith("generated/"):
        return
    text = relinked(source[0], DOCS)
    if page == "index":
        text = front_page(text)
    elif page == "gallery":
        text += toctree(re.findall(r"/generated/examples/\w+", text))
    elif page == "reference":
        text += toctree(f"generated/names/{name}" for name in sorted(MODULES, key=str.lower))
    source[0] = text


def link_names(app, doctree):
    for code in list(doctree.findall(nodes.literal)):
        name = code.astext().partition("(")[0]
        if name in MODULES and isinstance(code.parent, nodes.paragraph):
            target = f"{MODULES[name].__name__}.{name}"
            link = pending_xref("", code.deepcopy(), refdomain="py", reftype="obj", refwarn=True)
            link["reftarget"] = target
            code.replace_self(link)


def skip_member(app, what, name, member, skip, options):
    """Leave out plain values, what only the host describes, and what has no meaning in 4D."""
    is_value = not (inspect.isroutine(member) or isinstance(member, property))
    return skip or is_value or not member.__doc__ or member.__doc__.startswith("Not available")


def protect_colons(app, what, name, member, options, lines):
    """Napoleon takes all before a property's first colon for its type, so give it an empty one."""
    if what == "property" and lines:
        lines[0] = f": {lines[0]}"


def setup(app):
    app.connect("builder-inited", write_pages)
    app.connect("source-read", adapt_page)
    app.connect("doctree-read", link_names)
    app.connect("autodoc-skip-member", skip_member)
    app.connect("autodoc-process-docstring", protect_colons, priority=400)
    return {"parallel_read_safe": True}
