"""This module lists the commands, and turns an error into one line and an exit status."""

import atexit
import gc
import logging
import os
import sys
from collections.abc import Sequence
from contextlib import nullcontext
from importlib import import_module

from cyclopts import App, CycloptsError, Parameter

from unlap.model.errors import UnlapError
from unlap_services.cli.support.logs import is_logging_json
from unlap_services.cli.support.output import plain, without_secrets
from unlap_services.cli.support.progress import note_compiling, progress_line
from unlap_services.cli.support.shell import expanded, is_closed_pipe, prepare_streams

BAD_INPUT = 2  # the exit status for any error that the user can mend
_YOUNG_OBJECTS = 30_000  # between collections of garbage; at the usual 700 they slow the imports by a fifth

app = App(
    name="unlap",
    help="Laps and m/z for every peak of a multi-turn or multi-reflection time-of-flight spectrum.\n\n"
    "Example: unlap demo",
    help_format="plaintext",  # Markdown, and importlib.metadata, would each add a sixth to every --help
    version=lambda: import_module("importlib.metadata").version("unlap"),
    default_parameter=Parameter(negative=()),
    result_action="return_value",
)
_GROUPS = {
    "On files": ("info", "peaks", "events", "assign", "identify", "flux", "example", "decode"),
    "Setting up, and precise masses": ("init", "check", "calibrate", "plan", "mass", "disentangle"),
    "Services": ("demo", "up", "run", "replay", "status", "dead", "alerts", "fault", "compile"),
    "The history": ("mark", "note", "readings", "emissions", "accumulate", "export", "backup"),
    "Correcting the past": ("reprocess", "runs"),
}
"""The commands stand here in the order of --help. Each has a module of its name, which holds a function of
that name, or an `app` if the command has subcommands."""

for group, names in _GROUPS.items():
    for order, name in enumerate(names):
        module = import_module(f"unlap_services.cli.{name}")
        app.command(getattr(module, name, None) or module.app)
        app[name].group, app[name].sort_key = group, order


def main(arguments: Sequence[str] | None = None) -> None:
    if arguments is None:  # the process ends with this call, and a last collection would take 0.3 s
        atexit.register(gc.freeze)
        if not set(sys.argv[1:2]) & set(_GROUPS["Services"]):
            gc.set_threshold(_YOUNG_OBJECTS)
            note_compiling()
        arguments = expanded(sys.argv[1:])
    prepare_streams()
    try:
        command = next(iter(arguments), "")
        with nullcontext() if command in _GROUPS["Services"] else progress_line():  # services write a log
            app(arguments, exit_on_error=False, print_error=False)
        sys.stdout.flush()
    except (UnlapError, CycloptsError) as error:
        if is_logging_json():
            logging.getLogger("unlap").error("%s", error)
        else:
            print(f"unlap: {plain(without_secrets(' '.join(str(error).splitlines())))}", file=sys.stderr)
        sys.exit(BAD_INPUT)
    except OSError as error:
        if not is_closed_pipe(error):
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
