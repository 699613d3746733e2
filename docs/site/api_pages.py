"""A Sphinx extension that writes a page of signatures and docstrings for each group of public names."""

import inspect
import re
from pathlib import Path

import dolfinx_grr as grr

_REFERENCE = (Path(__file__).parents[1] / "reference.md").read_text()
# The names of the package itself, by the folders that define them. Each of its public modules has a page too.
_GROUPS = {
    "registration": ("Registration", ("registration", "shape", "errors")),
    "choices": ("Spaces, objectives and statements", ("geometry", "spaces", "objectives", "solvers")),
    "reduction": ("Shape models", ("reduction",)),
}
_MODULES = {
    "pmor": "Equations and their reduced models",
    "io": "Files",
    "plotting": "Pictures",
    "analysis": "Distances and error bounds",
    "examples": "Built-in meshes and shapes",
}


def is_public(name, called=False):
    """The reference decides what is public, whatever its spelling. It shows a method as `called`."""
    pattern = rf"\b{name}\(" if called else rf"\b{name}\b"
    return not name.startswith("_") and any(re.search(pattern, code) for code in re.findall(r"`[^`\n]+`", _REFERENCE))


def _members(kind):
    """The fields of a class are described in its docstring, so only its methods and properties are listed."""
    bases = [kind, *(base for base in kind.__mro__[1:] if base.__module__.startswith("dolfinx_grr.pmor"))]
    return dict.fromkeys(
        name
        for base in bases
        for name, value in vars(base).items()
        if (inspect.isroutine(value) and (name == "__call__" or is_public(name, called=True)))
        or (isinstance(value, property) and is_public(name))
    )


def _page(title, module, names):
    lines = [title, "=" * len(title), "", f".. currentmodule:: {module.__name__}", ""]
    for name in sorted(names, key=lambda name: (inspect.isclass(getattr(module, name)), name)):
        if inspect.isclass(kind := getattr(module, name)):
            members = ", ".join(_members(kind))
            lines += [f".. autoclass:: {name}", *([f"   :members: {members}"] if members else []), ""]
        else:
            lines += [f".. autofunction:: {name}", ""]
    return "\n".join(lines)


def write_pages(app):
    folder = Path(app.srcdir) / "generated" / "api"
    folder.mkdir(parents=True, exist_ok=True)
    left = set(grr.__all__)
    for page, (title, homes) in _GROUPS.items():
        names = {name for name in left if getattr(grr, name).__module__.split(".")[1] in homes}
        (folder / f"{page}.rst").write_text(_page(title, grr, names))
        left -= names
    if left:
        raise ValueError(f"no page of the API lists {sorted(left)}")
    for page, title in _MODULES.items():
        module = getattr(grr, page)
        own = [name for name, value in vars(module).items() if getattr(value, "__module__", "") == module.__name__]
        (folder / f"{page}.rst").write_text(_page(title, module, filter(is_public, getattr(module, "__all__", own))))
    pages = "".join(f"   {page}\n" for page in [*_GROUPS, *_MODULES])
    (folder / "index.rst").write_text(f"API\n===\n\n.. toctree::\n   :maxdepth: 2\n\n{pages}")


def escape_formulas(app, what, name, obj, options, lines):
    """In a docstring, |F| is a norm and not a substitution, and a name in backticks may take a plural s."""

    def escaped(found):
        return f"\\{found[3]}" if found[3] else f"{found[1]}\\ {found[2]}" if found[2] else found[1]

    lines[:] = [re.sub(r"(`[^`]*`)(\w)?|([|*])", escaped, line) for line in lines]


def hide_private_constructors(app, what, name, obj, options, signature, returns):
    """Users do not construct what a function hands over, such as a Report."""
    made_by_us = what == "class" and signature and not re.search(rf"`[\w.]*\b{obj.__name__}\(", _REFERENCE)
    return ("", None) if made_by_us else None


def setup(app):
    app.connect("builder-inited", write_pages)
    app.connect("autodoc-process-docstring", escape_formulas, priority=100)
    app.connect("autodoc-process-signature", hide_private_constructors)
    return {"parallel_read_safe": True}
