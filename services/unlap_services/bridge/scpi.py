"""Keysight and Tektronix oscilloscopes through PyVISA. Tested against a mock, never on hardware."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any

import numpy as np
import pyvisa

from unlap.model.arrays import Floats
from unlap.model.errors import InputError, UnlapError
from unlap.model.source import Scpi
from unlap.model.spectrum import MAX_BINS
from unlap_services.bridge.digitizer import Acquire
from unlap_services.bridge.shots import DeviceError, Shot

_RAIL = 0.992
"""Of a word's range. Scopes mark a clipped sample with a code at, or just inside, its ends."""


def check(source: Scpi) -> None:
    try:
        pyvisa.ResourceManager(source.library)
    except (OSError, ValueError) as error:
        raise InputError(f"source.library: {error}") from None
    for resource in (
        filter(None, (source.resource, source.command_resource)) if source.library == "@py" else ()
    ):
        try:
            pyvisa.rname.parse_resource_name(resource)
        except ValueError:
            raise InputError(
                f"source: {resource!r} is no VISA name, as TCPIP0::scope::5025::SOCKET"
            ) from None


@contextmanager
def connect(source: Scpi) -> Iterator[Acquire]:
    """A connection is never used after a timeout: a late answer would be taken for the next one."""
    settings: dict[str, Any] = {
        "read_termination": "\n",
        "write_termination": "\n",
        "timeout": source.timeout_s * 1e3,
    }
    prepare, take = _DIALECTS[source.dialect]
    with ExitStack() as stack:
        with _guard():
            manager = pyvisa.ResourceManager(source.library)
            scope: Any = stack.enter_context(closing(manager.open_resource(source.resource, **settings)))
            timer = scope
            if source.command_resource:
                timer = stack.enter_context(
                    closing(manager.open_resource(source.command_resource, **settings))
                )
            prepare(scope, source.channel)
            for command in source.setup:
                scope.write(command)

        def acquire(index: int) -> Iterator[Shot]:
            with _guard():
                if source.commands:
                    timer.write(source.commands[index])
                    timer.query("*OPC?")
                for _ in range(source.shots):
                    yield take(scope, source.channel)

        yield acquire


@contextmanager
def _guard() -> Iterator[None]:
    try:
        yield
    except UnlapError:
        raise
    except Exception as error:  # pyvisa-py raises a bare Exception when it cannot connect
        raise DeviceError(str(error)[:200] or type(error).__name__) from None


def _prepare_keysight(scope: Any, channel: int) -> None:
    infiniium = (":SYSTem:HEADer OFF", ":WAVeform:STReaming OFF")
    infiniivision = (":WAVeform:UNSigned OFF", ":WAVeform:POINts:MODE RAW")
    common = (f":WAVeform:SOURce CHANnel{channel}", ":WAVeform:FORMat WORD", ":WAVeform:BYTeorder LSBFirst")
    for command in (*infiniium, *infiniivision, *common, "*CLS"):  # each family refuses the other's
        scope.write(command)


def _take_keysight(scope: Any, channel: int) -> Shot:
    scope.query(f":DIGitize CHANnel{channel};*OPC?")
    points, _, *scale = map(float, scope.query(":WAVeform:PREamble?").split(",")[2:10])
    return _shot(scope, ":WAVeform:DATA?", points, scale)


def _prepare_tektronix(scope: Any, channel: int) -> None:
    data = (f"DATa:SOUrce CH{channel}", "DATa:ENCdg SRIbinary", "WFMOutpre:BYT_Nr 2", "DATa:STARt 1")
    for command in ("HEADer OFF", *data, f"DATa:STOP {MAX_BINS}", "ACQuire:STOPAfter SEQuence"):
        scope.write(command)


def _take_tektronix(scope: Any, channel: int) -> Shot:
    scope.query("ACQuire:STATE ON;*OPC?")
    fields = ("NR_Pt", "XINcr", "XZEro", "PT_Off", "YMUlt", "YZEro", "YOFf")  # by name: their order varies
    points, *scale = (float(scope.query(f"WFMOutpre:{field}?")) for field in fields)
    return _shot(scope, "CURVe?", points, scale)


def _shot(scope: Any, query: str, points: float, scale: list[float]) -> Shot:
    step, origin, reference, gain, zero, level = scale
    codes = _block(scope, query, points)
    clipped = bool(np.abs(codes).max() >= _RAIL * 2**15)
    return Shot((origin - reference * step) * 1e6, step * 1e9, (codes - level) * gain + zero, clipped)


def _block(scope: Any, query: str, points: float) -> Floats:
    """Read by length, since PyVISA's own way is slow and takes a block of unstated length for empty."""
    if not 1 < points <= MAX_BINS:
        raise DeviceError(f"its record has {points:g} points, and must have 2 to {MAX_BINS}")
    size = 2 * int(points)
    scope.write(query)
    scope.read_termination = None
    mark = scope.read_bytes(2)
    if mark[:1] != b"#" or not mark[1:].isdigit():
        raise DeviceError(f"its waveform starts with {mark!r}, and is no binary block")
    if mark != b"#0" and (stated := int(scope.read_bytes(int(mark[1:])))) != size:
        raise DeviceError(f"it sends {stated} bytes for {points:g} points of two bytes")
    data = scope.read_bytes(size + 1, chunk_size=2**20)
    scope.read_termination = "\n"
    if data[-1:] != b"\n":
        raise DeviceError("its waveform is longer than its preamble says")
    return np.frombuffer(data[:-1], "<i2").astype(float)


_DIALECTS = {
    "keysight": (_prepare_keysight, _take_keysight),
    "tektronix": (_prepare_tektronix, _take_tektronix),
}
