"""Runs the tutorials as a reader would. As a program it writes their real output back into the pages.

With --pictures it also makes their pictures again. A `console` block of a tutorial holds commands after `$`,
each followed by its output, in which a line of three dots stands for any number of lines.
"""

import base64
import difflib
import io
import json
import os
import re
import shlex
import sqlite3
import sys
import tempfile
import time
from contextlib import ExitStack, chdir, closing, redirect_stderr, redirect_stdout
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from traitlets.config import Config

from helpers import System, run_unlap, wait_for
from unlap_services.cli.main import main

FOLDER = Path(__file__).resolve().parents[1] / "docs/tutorials"
AIR, SITE, NOTEBOOK = FOLDER / "air.md", FOLDER / "chamber-site.md", FOLDER / "mass-excess.ipynb"
README = FOLDER.parents[1] / "README.md"

_STEP = re.compile(r"^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ |```).*\n)*)", re.MULTILINE)
_NUMBER = re.compile(r"(?<![\w\[.])([-+]?\d+(?:\.\d+)?(?:e[-+]?\d+)?)(?![\w.]*[A-Za-z])")
_RUN_NAME = re.compile(r"\d{8}T\d{6}-[0-9a-f]{6}")
_ONLY_READS = re.compile(r"unlap (status|emissions|export)\b")
_PATIENCE_S = 60


class Terminal(ExitStack):
    """Runs command lines in the current folder. A system that one of them starts runs until the end."""

    system = None

    def run(self, line):
        line = re.sub(r"\$\((.*?)\)", lambda inner: shlex.quote(self.run(inner[1]).strip()), line)
        program, *words = shlex.split(line.replace("\\\n", " "))
        if program == "cat":
            return Path(*words).read_text("utf-8")
        if words[0] == "up":
            *words, _, data = words
            self.system = self.enter_context(System(Path.cwd(), *words))
            Path(data).symlink_to(self.system.data)
            wait_for(lambda: self.system.url in self.system.log.read_text(), "the address")
            return self.system.log.read_text().replace(str(self.system.port), "5006")
        if words[0] == "replay":  # it takes over the signals and the log of its process
            done = run_unlap(*words, check=True)
            output = done.stderr + done.stdout
        else:
            output = _printed(words)
        if words[0] in ("replay", "mark"):
            wait_for(self._is_idle, "the services to catch up", 300)
        return output

    def _is_idle(self):
        time.sleep(0.5)
        status = json.loads(_printed(["status", "--json", "--data", str(self.system.data)]))
        if any(any(instrument["backlog"].values()) for instrument in status["instruments"]):
            return False
        with closing(sqlite3.connect(self.system.data / "history.sqlite")) as history:
            return not history.execute("SELECT 1 FROM unsettled").fetchone()


def _printed(words):
    with redirect_stdout(io.StringIO()) as output, redirect_stderr(output):
        try:
            main(words)
        except SystemExit:
            raise AssertionError(f"unlap {shlex.join(words)}\n{output.getvalue()}") from None
    return output.getvalue()


def steps(page):
    """Return each command of a page with the output that the page shows."""
    return _STEP.findall(page.read_text("utf-8"))


def excerpt(output, shown):
    """Cut `output` as `shown` is cut: each stretch lies between the lines most like its first and last."""
    lines, kept, start = output.splitlines(), [], 0

    def nearest(line, first):
        likeness = [difflib.SequenceMatcher(None, line.split(), one.split()).ratio() for one in lines[first:]]
        return first + likeness.index(max(likeness)) if likeness else first

    parts = [part.splitlines() for part in re.split(r"^\.\.\.\n", shown, flags=re.MULTILINE)]
    for number, part in enumerate(parts):
        kept += ["..."] * bool(number)
        if part or len(parts) == 1:
            first = nearest(part[0], start) if number else 0
            start = nearest(part[-1], first) + 1 if number < len(parts) - 1 else len(lines)
            kept += lines[first:start]
    return "".join(f"{line}\n" for line in kept)


def agrees(first, second):
    """Compare two outputs. The last digit of a fraction may differ by one, as it may on another processor."""
    pieces = [_NUMBER.split(_RUN_NAME.sub("", re.sub(r"[\s─]+", " ", text))) for text in (first, second)]
    words, numbers = ([piece[start::2] for piece in pieces] for start in (0, 1))
    return words[0] == words[1] and all(map(_are_close, *numbers))


def _are_close(first, second):
    digits, _, exponent = first.partition("e")
    last_digit = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))
    return abs(float(first) - float(second)) <= 1.5 * last_digit * ("." in digits or bool(exponent))


def real_output(terminal, line, shown, patience_s=_PATIENCE_S):
    """Run a step. Beside a running system a reader repeats a query while the services still work."""
    deadline = time.monotonic() + patience_s * bool(terminal.system and _ONLY_READS.match(line))
    while not agrees(output := excerpt(terminal.run(line), shown), shown) and time.monotonic() < deadline:
        time.sleep(1)
    return output


def run_notebook():
    """Return the notebook as a real kernel leaves it, after running in the current folder."""
    notebook = nbformat.read(NOTEBOOK, 4)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    config = Config(KernelManager={"transport": "ipc"})  # a port could be taken by another test
    client = NotebookClient(notebook, config=config, timeout=600, startup_timeout=300, record_timing=False)
    client.coalesce_streams = True
    return client.execute(env=os.environ | {"PATH": path, "IPYTHONDIR": str(Path.cwd())})


def cell_texts(notebook):
    return [
        "".join(output.get("text") or output.data["text/plain"] for output in cell.outputs)
        for cell in notebook.cells
        if cell.cell_type == "code"
    ]


def renew_page(page, pictures=None):
    def renewed(step):
        line, shown = step.groups()
        if pictures and line.startswith("unlap mark"):  # they show the closure that is about to be left out
            pictures.of_the_site(terminal.system.url)
        output = real_output(terminal, line, shown, patience_s=3)
        return f"$ {line}\n{shown if agrees(output, shown) else output}"

    with tempfile.TemporaryDirectory() as folder, chdir(folder), Terminal() as terminal:
        page.write_text(_STEP.sub(renewed, page.read_text("utf-8")), "utf-8")
        if pictures and page == AIR:
            pictures.of_air()


def renew_notebook(pictures=False):
    from tutorial_pictures import smaller

    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        notebook = run_notebook()
    stored = nbformat.read(NOTEBOOK, 4)
    if pictures or not all(map(agrees, cell_texts(notebook), cell_texts(stored))):
        for output in (output for cell in notebook.cells for output in cell.get("outputs", ())):
            if png := output.get("data", {}).get("image/png"):
                output.data["image/png"] = base64.b64encode(smaller(base64.b64decode(png))).decode()
        notebook.metadata = stored.metadata
        nbformat.write(notebook, NOTEBOOK)


if __name__ == "__main__":
    from tutorial_pictures import Pictures

    with_pictures = "--pictures" in sys.argv
    for tutorial in (README, AIR, SITE):
        renew_page(tutorial, Pictures(FOLDER.parent / "pictures") if with_pictures else None)
    renew_notebook(with_pictures)
