"""This module runs the whole system on one machine, for `unlap demo` and `unlap up`."""

import logging
import os
import socket
import sys
import threading
import time
import webbrowser
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from filelock import FileLock, Timeout

from unlap.config.instrument import Instrument
from unlap.formats.instrument_file import load_instrument
from unlap.formats.text import read_bytes, write_text
from unlap.live.bus.client import Bus, BusError
from unlap.live.bus.server import prepare_server, set_aside_damage
from unlap.live.history.store import HistoryWriter
from unlap.model.errors import InputError, UnlapError
from unlap_dashboard.server.address import SETUP_FILE, Address
from unlap_services.bridge.service import check_input, has_input
from unlap_services.cli.support.logs import LogFormat
from unlap_services.cli.support.process import ARCHIVE, DEMO, GUIDED, SUPERVISED, become_service
from unlap_services.folders import writable_folder
from unlap_services.launcher.instrument_watch import InstrumentWatch
from unlap_services.launcher.reserve import guarding
from unlap_services.launcher.supervisor import Child, Supervisor

_BUS_START_S = 120  # a bus may first have to load much saved data
_TICK_S = 0.1  # how often the children are checked


@dataclass(frozen=True, slots=True)
class Launch:
    """A launch holds the options of `unlap up` or `unlap demo`. `persist` keeps the bus on disk.

    With no `instrument`, it runs the file that the guided set-up has written, or is yet to write.
    """

    instrument: str | None
    address: Address
    folder: Path
    redis_url: str | None
    browser: bool
    log_format: LogFormat
    notify: Sequence[str] = ()
    demo: bool = False
    persist: bool = True


def launch(setup: Launch) -> None:
    """Run the system until Ctrl-C or SIGTERM. Whatever can be checked is checked before anything starts."""
    stop = become_service("unlap", setup.log_format)
    file, instrument = _instrument(setup)
    if setup.notify:
        from unlap_services.alerter import check_urls

        check_urls(setup.notify)
    setup.address.listen().close()
    folder, supervisor = writable_folder(setup.folder), Supervisor()
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(folder / "lock", timeout=0))
        except Timeout:
            raise InputError(
                f"{setup.folder}: another unlap is using this folder; give another --data"
            ) from None
        HistoryWriter(folder).close()
        stack.callback(supervisor.stop)
        print("Starting the bus and the services, which takes a few seconds.", flush=True)
        url = _start_bus(setup, folder, supervisor, stop)
        if setup.redis_url is None and setup.persist:
            stack.enter_context(guarding(folder, url))
        services = _services(setup, folder, url, file, instrument)
        start_bridge = partial(supervisor.start, services.pop("bridge"))
        for child in services.values():
            supervisor.start(child)
        ticks = [supervisor.restart_dead]
        if instrument is not None and has_input(instrument):
            start_bridge()
        elif instrument is None or Path(file).is_file():
            watch = InstrumentWatch(Path(file), folder, url, start_bridge)
            ticks.append(stack.enter_context(closing(watch)).tick)
        _watch(setup, ticks, stop, _next_step(setup, folder, instrument))


def _instrument(setup: Launch) -> tuple[str, Instrument | None]:
    """Return the file to run, and what it describes unless the guided set-up has yet to write it."""
    file = str(setup.folder / SETUP_FILE) if setup.instrument is None else setup.instrument
    if setup.instrument is None and not os.path.exists(file):  # noqa: PTH110 (Path's raises if it is too long)
        if setup.address.is_open:
            raise InputError(
                "the guided set-up needs a log-in on a network; set UNLAP_PASSWORD, or leave out --host"
            )
        return file, None
    if setup.demo:  # a copy, which the visitor may change
        if not (copy := writable_folder(setup.folder) / Path(file).name).exists():
            write_text(copy, read_bytes(file))
        file = str(copy)
    if has_input(instrument := load_instrument(file)):
        check_input(instrument, Path(file).parent)
    return file, instrument


def _next_step(setup: Launch, folder: Path, instrument: Instrument | None) -> str | None:
    if instrument is None:
        return f"Open that address on this machine to set up the instrument file {folder / SETUP_FILE}"
    if instrument.source or setup.redis_url:
        return None
    return f'It waits for frames. Send some with: unlap replay ... --redis "$(cat {folder / "bus.url"})"'


def _services(
    setup: Launch, folder: Path, url: str, file: str, instrument: Instrument | None
) -> dict[str, Child]:
    """Return a child for each service. Addresses hold passwords, so they are passed in the environment."""
    data, address = f"--data={folder}", setup.address
    roles: dict[str, list[str]] = {"decoder": [], "assigner": [], "validator": [], "alerter": [data]}
    roles["dashboard"] = [data, f"--port={address.port}", f"--host={address.host}"]
    if address.no_password:
        roles["dashboard"].append("--no-password")
    roles["recorder"] = [data]
    roles["bridge"] = [f"--instrument={file}", data]
    environment = {
        "UNLAP_REDIS": url,
        "UNLAP_NOTIFY": " ".join("%20".join(receiver.split()) for receiver in setup.notify),
        "UNLAP_LOG_FORMAT": setup.log_format,
        "OPENBLAS_NUM_THREADS": "1",
        SUPERVISED: "1",
    } | ({GUIDED: "1"} if instrument is None else {})
    if instrument and instrument.source and instrument.source.archive:
        environment[ARCHIVE] = str(Path(file).resolve().parent / instrument.source.archive)
    if setup.demo:
        environment[DEMO] = f"{time.time()} {file}"
    command = [sys.executable, "-P", "-m", "unlap_services", "run"]
    return {role: Child(role, [*command, role, *options], environment) for role, options in roles.items()}


def _start_bus(setup: Launch, folder: Path, supervisor: Supervisor, stop: threading.Event) -> str:
    if setup.redis_url is not None:
        with closing(Bus.connect(setup.redis_url)) as bus:
            bus.reach()
        return setup.redis_url
    try:
        server = prepare_server(folder, persist=setup.persist)
    except OSError as error:
        raise InputError(f"{setup.folder}: cannot hold the bus: {error.strerror}") from None
    supervisor.start(child := Child("bus", server.command, {}, server.settings))
    if not _comes_up(child, server.url, stop) and (damaged := set_aside_damage(folder)):
        logging.getLogger("unlap").warning("the bus's data is damaged, and was moved to %s", damaged)
        supervisor.restart_dead()
    if not _comes_up(child, server.url, stop):
        raise UnlapError(f"the embedded bus did not start; see {folder / 'bus/valkey.log'}")
    return server.url


def _comes_up(child: Child, url: str, stop: threading.Event) -> bool:
    deadline = time.monotonic() + _BUS_START_S
    with closing(Bus.connect(url)) as bus:
        while child.process is not None and child.process.poll() is None and time.monotonic() < deadline:
            with suppress(BusError):
                bus.ping()
                return True
            if stop.wait(_TICK_S / 2):
                return True
    return False


def _watch(
    setup: Launch, ticks: list[Callable[[], None]], stop: threading.Event, next_step: str | None
) -> None:
    announced = False
    while not stop.wait(_TICK_S):
        for tick in ticks:
            tick()
        if not announced and _answers(setup.address):
            announced = True
            print(f"unlap is running at {setup.address.url} (Ctrl-C stops it)", flush=True)
            if next_step:
                print(next_step, flush=True)
            if setup.browser:
                threading.Thread(target=webbrowser.open, args=(setup.address.url,), daemon=True).start()


def _answers(address: Address) -> bool:
    try:
        socket.create_connection((address.reachable_host, address.port), timeout=1).close()
    except OSError:
        return False
    return True
