"""Every `python` and `sh` block of the README and the manual runs: each page as one script, in a new interpreter."""

import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import dolfinx_grr as grr
from dolfinx_grr.cli.arguments import build_parser

pytestmark = pytest.mark.serial
ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(set((ROOT / "docs").glob("*.md")) - {ROOT / "docs" / "index.md"})]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name)
def test_the_code_runs(page, tmp_path):
    # A child must not take itself for a rank of this process's MPI.
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("PMI_", "OMPI_COMM_"))}
    environment["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{environment['PATH']}"
    # The script imports nothing that the page does not.
    shell = "__import__('subprocess').run(['sh', '-ec', {!r}], env=__import__('os').environ, check=True)\n"
    blocks = [
        code if language == "python" else shell.format(code) for language, code in BLOCK.findall(page.read_text())
    ]
    (tmp_path / "page.py").write_text("\n".join(blocks))
    command = [sys.executable, "page.py"]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", BLOCK.sub("", page.read_text())):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_readme_lists_every_page_and_the_reference_every_name():
    readme, reference = (ROOT / "README.md").read_text(), (ROOT / "docs" / "reference.md").read_text()
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []
    names = [*grr.__all__, *grr.io.__all__, *grr.pmor.__all__, *grr.examples.__all__]
    assert [name for name in names if not re.search(rf"`[\w.]*\b{name}\b", reference)] == []


def test_the_reference_lists_every_flag_and_every_argument_of_the_main_calls():
    reference = (ROOT / "docs" / "reference.md").read_text()
    commands = build_parser()._subparsers._group_actions[0].choices.values()
    flags = {flag for command in commands for action in command._actions for flag in action.option_strings}
    assert sorted(flag for flag in flags - {"-h", "--help", "-o"} if f"`{flag}" not in reference) == []
    for call in (grr.register, grr.train, grr.RegistrationProblem, grr.pmor.reduce, grr.io.read_mesh):
        listed = re.search(rf"`(?:pmor\.|io\.)?{call.__name__}\((.*?)\)`", reference)[1]
        assert re.findall(r"(?:^|, )(\w+)", listed) == list(inspect.signature(call).parameters)
