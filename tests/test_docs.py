"""The manual's Python runs, today's and each release's, and its links and commands are real."""

import ast
import re
import shlex
import shutil
import subprocess
import sys

import click
import pytest

import cpm_dask as cpm
from cpm_dask.cli.main import main
from tests.statistical import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def run_script(script, folder):
    shutil.copytree(ROOT / "examples", folder / "examples")
    if "processes=False" in script:
        # Tests keep every Dask worker in a process of its own. Those would import a file again.
        program = ["-c", script.replace("processes=False", "processes=True")]
    else:
        (folder / "page.py").write_text(script)
        program = ["page.py"]
    done = subprocess.run([sys.executable, *program], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def programs():
    """Each page's blocks as one program, leaving out any with which another program begins."""
    found = {page.name: "\n".join(blocks(page, "python")) for page in PAGES}
    # These are as released. Never edit one: mend the package.
    for path in sorted(ROOT.glob("tests/data/release-*/programs/*.py")):
        found[f"{path.parts[-3]}/{path.name}"] = path.read_text()
    kept = {}
    statements = {name: ast.unparse(ast.parse(text)) + "\n" for name, text in found.items() if text}
    for name in sorted(statements, key=lambda name: -len(statements[name])):
        if not any(statements[other].startswith(statements[name]) for other in kept):
            kept[name] = found[name]
    return kept


PROGRAMS = programs()


def with_marks(name):
    needs_extras = re.search(r"^import (pymc|numpyro|arviz)", PROGRAMS[name], re.MULTILINE)
    return pytest.param(name, marks=[pytest.mark.extras] if needs_extras else [])


@pytest.mark.slow
@pytest.mark.parametrize("name", list(map(with_marks, PROGRAMS)))
def test_a_pages_python_runs(name, tmp_path):
    run_script(PROGRAMS[name], tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["eight_schools", "horseshoe", "graph"])
def test_an_example_runs(name, tmp_path):
    run_script(f"import runpy; runpy.run_path('examples/{name}.py', run_name='__main__')", tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_commands_have_the_flags_that_they_use(page):
    lines = "\n".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    for line in (line for line in lines if line.startswith("cpm-dask ")):
        command, words = main, shlex.split(line, comments=True)[1:]
        while isinstance(command, click.Group):
            command = command.get_command(click.Context(command), words.pop(0))
        flags = {flag for option in command.params for flag in option.opts + option.secondary_opts}
        assert {word for word in words if word.startswith("--")} <= flags | {"--help"}, line


def test_the_reference_names_everything_that_is_public():
    text = (ROOT / "docs/reference/api.md").read_text()
    names = [
        *cpm.__all__,
        *cpm.models.__all__,
        *vars(cpm.Result),
        *vars(cpm.Results),
        *vars(cpm.Run),
    ]
    assert [name for name in names if not name.startswith("_") and name not in text] == []
