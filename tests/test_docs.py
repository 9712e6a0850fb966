"""The manual's commands, Python examples and instrument files are run, and its links followed.

Each page starts in an empty folder, so it can name only files that its own commands make. A word in capitals
stands for what only the reader has. Commands that have one, serve until stopped or send a message are parsed
and not run. Pages on the live system run beside one.
"""

import os
import re
import runpy
import shlex
import subprocess
import sys
import textwrap
from dataclasses import astuple
from itertools import pairwise
from pathlib import Path

import pytest

import unlap
from command_tree import commands
from helpers import System, wait_for
from unlap.simulate.scenes import scene_file
from unlap_services.cli.main import app
from unlap_services.cli.support.process import DEMO, GUIDED, SUPERVISED

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
ONLY_PARSED = re.compile(r"unlap (up|run|demo)\b|--notify|://|\b(URL|ID|FILE|ARCHIVE|INSTRUMENT)\b")
FILE_NAME = re.compile(r"[\w*./-]+\.(csv|ini|json|lst|sqlite|toml|unlap)")
NEEDS_SHELL = re.compile(
    r"^[A-Z_]+=|[$*|<>&]|unlap replay"
)  # the others run in this process, which is quicker


def blocks(language, pages=PAGES):
    return [
        textwrap.dedent(block)
        for page in pages
        for block in re.findall(rf"```(?:{language})\n(.*?)```", page.read_text(), re.DOTALL)
    ]


def command_lines(page):
    if page == PAGES[0] or page.parent.name == "tutorials":  # test_tutorials.py runs these
        return []
    text = "".join(blocks("sh|console", [page])).replace("\\\n", " ")
    return re.findall(r"^(?:\$ )?((?:[A-Z_]+=\S+ )*unlap .*)", text, re.MULTILINE)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def data_folders(page):
    """Return the names that the page's commands give to the folder of a running system."""
    lines = "\n".join(line for line in command_lines(page) if not ONLY_PARSED.search(line))
    return {"".join(names) for names in re.findall(r"--data ([\w-]+)(?!\S)|([\w-]+)/bus\.url", lines)}


@pytest.fixture(scope="class")
def system(tmp_path_factory):
    with System(tmp_path_factory.mktemp("system"), "up", scene_file("direct")) as system:
        wait_for(lambda: system.cycles("soil"), "a cycle")
        yield system


def run_commands(page, cli):
    for line in command_lines(page):
        words = shlex.split(re.sub(r"\$\(.*?\)", "something", line), comments=True)
        app.parse_args(words[words.index("unlap") + 1 :], exit_on_error=False, print_error=False)
        if ONLY_PARSED.search(line):
            inputs = [word for before, word in pairwise(words) if before != "--out"]
            assert all(Path(word).exists() for word in inputs if FILE_NAME.fullmatch(word)), line
            continue
        line = re.sub(r"\$\(unlap (.*?)\)", lambda inner: cli(*inner[1].split()).out.strip(), line)
        if NEEDS_SHELL.search(line):
            path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
            done = subprocess.run(
                ["sh", "-c", line], env=os.environ | path, capture_output=True, text=True, timeout=180
            )
            status, out, err = done.returncode, done.stdout, done.stderr
        else:
            status, out, err = astuple(cli(*shlex.split(line, comments=True)[1:]))
        assert (status, bool(out)) == (0, True), f"{line}\n{err}"


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if command_lines(page) and not data_folders(page)],
    ids=lambda page: page.name,
)
def test_commands(page, folder, cli):
    run_commands(page, cli)


class TestBesideARunningSystem:
    @pytest.mark.parametrize("page", list(filter(data_folders, PAGES)), ids=lambda page: page.name)
    def test_commands(self, page, folder, system, cli):
        for name in data_folders(page):
            (folder / name).symlink_to(system.data)
        run_commands(page, cli)


def test_the_generated_references_are_current():
    for path, text in runpy.run_path(ROOT / "docs/references.py")["PAGES"].items():
        assert path.read_text("utf-8") == text(), "run `make docs-renew`, or only docs/references.py"


def test_the_reference_lists_every_command_variable_and_public_name():
    cli, output, api = (
        (ROOT / f"docs/reference/{name}.md").read_text() for name in ("cli", "commands", "api")
    )
    source = "".join(path.read_text() for path in ROOT.glob("[ds]*/**/*.py"))
    variables = set(re.findall(r'"(UNLAP_[A-Z_]+)"', source)) - {DEMO, GUIDED, SUPERVISED}  # not for users
    assert [name for name in variables if f"`{name}`" not in cli + output] == []
    assert [words for words in commands(app) if " ".join(("### unlap", *words)) not in cli] == []
    assert [name for name in unlap.__all__ if f"unlap.{name}" not in api] == []
    assert "|  |" not in cli, "an argument has no help"


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks("python", [page])], ids=lambda page: page.name
)
def test_python(page, folder, cli):
    """As the cells of one notebook, with the sample files that the page's commands write."""
    for line in command_lines(page):
        if line.startswith("unlap example "):
            cli(*shlex.split(line, comments=True)[1:])
    names = {}
    for block in blocks("python", [page]):
        exec(block, names)


@pytest.mark.parametrize("block", blocks("toml"), ids=lambda block: block[:30])
def test_instrument_files(block, tmp_path):
    (tmp_path / "lab.toml").write_text(block)
    assert unlap.load_instrument(tmp_path / "lab.toml").version == 1


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists()
        if page != PAGES[0] and target.suffix == ".md":
            assert target.resolve().is_relative_to(ROOT / "docs"), "the site holds only the pages in docs/"
        headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]


def test_the_index_links_to_every_page():
    """The site's navigation is made from the first cell of each row."""
    docs = ROOT / "docs"
    listed = re.findall(r"^\| \[.*?\]\((.*?)\)", (docs / "index.md").read_text(), re.MULTILINE)
    pages = [path for path in docs.rglob("*.*") if path.suffix in (".md", ".ipynb")]
    pages = [path for path in pages if not path.parent.name.startswith(".")]
    assert sorted(["index.md", *listed]) == sorted(path.relative_to(docs).as_posix() for path in pages)
