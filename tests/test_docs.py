"""The manual's `console` commands, Python examples and instrument files are run, and its links followed."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import unlap
from helpers import EXAMPLE

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(language):
    return [
        block
        for page in PAGES
        for block in re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)
    ]


@pytest.mark.parametrize("block", blocks("console"), ids=lambda block: block[2:30])
def test_commands(block, tmp_path):
    script = "\n".join(line[2:] for line in block.splitlines() if line.startswith("$ unlap"))
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["sh", "-ec", script], cwd=tmp_path, env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert (done.returncode, bool(done.stdout)) == (0, True), done.stderr


@pytest.mark.parametrize("block", blocks("python"), ids=lambda block: block[:30])
def test_python(block, tmp_path, monkeypatch, capsys):
    shutil.copy(EXAMPLE, tmp_path / "peaks.csv")
    monkeypatch.chdir(tmp_path)
    exec(block, {})
    assert capsys.readouterr().out


@pytest.mark.parametrize("block", blocks("toml"), ids=lambda block: block[:30])
def test_instrument_files(block, tmp_path):
    (tmp_path / "lab.toml").write_text(block)
    assert unlap.load_instrument(tmp_path / "lab.toml").version == 1


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []
