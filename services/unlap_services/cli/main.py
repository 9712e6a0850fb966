"""This module lists the commands, and turns an error into one line and an exit status."""

import atexit
import gc
import logging
import os
import sys
import threading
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
_IMPORTING_S = 3.0  # about as long as the slowest start

_app = App(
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


def _with_commands(wanted: str = "") -> App:
    """Return the application with the wanted command, or with all if there is no such command."""
    places = {name: (group, order) for group, names in _GROUPS.items() for order, name in enumerate(names)}
    for name in [wanted] if wanted in places else places:
        if name not in _app:
            module = import_module(f"unlap_services.cli.{name}")
            _app.command(getattr(module, name, None) or module.app)
            _app[name].group, _app[name].sort_key = places[name]
    return _app


def __getattr__(name: str) -> App:
    """`app` has every command. `main` imports only the one that it runs, to start sooner."""
    if name != "app":
        raise AttributeError(name)
    return _with_commands()


def _postpone_collections() -> None:
    """Imports make many objects and little garbage, so collecting meanwhile would add a fifth to the time."""
    gc.disable()
    timer = threading.Timer(_IMPORTING_S, gc.enable)
    timer.daemon = True
    timer.start()


def main(arguments: Sequence[str] | None = None) -> None:
    if arguments is None:  # the process ends with this call, and a last collection would take 0.3 s
        atexit.register(gc.freeze)
        _postpone_collections()
        os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")  # or it searches all packages for them
        if not set(sys.argv[1:2]) & set(_GROUPS["Services"]):
            note_compiling()
        arguments = expanded(sys.argv[1:])
    prepare_streams()
    try:
        command = next(iter(arguments), "")
        with nullcontext() if command in _GROUPS["Services"] else progress_line():  # services write a log
            _with_commands(command)(arguments, exit_on_error=False, print_error=False)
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
