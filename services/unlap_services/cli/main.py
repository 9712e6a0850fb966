"""The `unlap` command: the list of commands, and what becomes of an error."""

import io
import logging
import os
import sys
from collections.abc import Callable, Sequence
from importlib import import_module

from cyclopts import App, CycloptsError, Parameter

from unlap.model.errors import UnlapError
from unlap_services.cli import alerts, calibration, decoders, files, history, masses, setup, status, system
from unlap_services.cli.logs import is_logging_json
from unlap_services.cli.output import plain, without_secrets

BAD_INPUT = 2

app = App(
    name="unlap",
    help="Laps and m/z for every peak of a multi-turn or multi-reflection time-of-flight spectrum.\n\n"
    "Example: unlap demo",
    help_format="plaintext",  # Markdown, and importlib.metadata, would each add a sixth to every --help
    version=lambda: import_module("importlib.metadata").version("unlap"),
    default_parameter=Parameter(negative=()),
    result_action="return_value",
)
_COMMANDS: dict[str, list[Callable[..., None]]] = {
    "On files": [files.info, files.peaks, files.assign, files.example],
    "Setting up, and precise masses": [
        calibration.calibrate,
        calibration.plan,
        masses.mass,
        masses.disentangle,
    ],
    "Services": [system.demo, system.up, system.run, system.replay],
}
for group, commands in _COMMANDS.items():
    for order, command in enumerate(commands):
        app.command(command, group=group, sort_key=order)
decode = App(
    name="decode",
    help="Decode a Hadamard record or a pick-up trace.\n\n"
    "Example: unlap decode hadamard record.csv --instrument ht-tof",
    group="On files",
    sort_key=9,
)
decode.command(decoders.hadamard)
decode.command(decoders.icd)
app.command(decode)
for module in (setup, status, history, alerts):
    module.register(app)


def main(arguments: Sequence[str] | None = None) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(arguments, exit_on_error=False, print_error=False)
        sys.stdout.flush()
    except (UnlapError, CycloptsError) as error:
        if is_logging_json():
            logging.getLogger("unlap").error("%s", error)
        else:
            print(f"unlap: {plain(without_secrets(' '.join(str(error).splitlines())))}", file=sys.stderr)
        sys.exit(BAD_INPUT)
    except BrokenPipeError:  # as when the output goes to `head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
