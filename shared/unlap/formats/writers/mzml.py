"""This module writes centroid spectra as indexed mzML 1.1.

It uses no library, since those on offer are very large or fetch their vocabulary from the network.
"""

import base64
import hashlib
import html
import re
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

import numpy as np

from unlap.formats.text import PathLike, write_text
from unlap.model.assignment import Assignment
from unlap.model.condition import Condition
from unlap.model.files import is_writable
from unlap.model.ion import IonPeak
from unlap.model.presentation import scale_of

_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")  # characters that XML forbids
_MZ, _SECOND = ("MS:1000040", "m/z"), ("UO:0000010", "second")  # units, as accession and name
TIME_ARRAY, AREA_ARRAY = (
    "tof_us in ",
    "peak area in ",
)  # and a condition's name

Flights = tuple[Condition, Sequence[IonPeak | None]]


@dataclass(frozen=True, slots=True)
class Scan:
    """A scan is one centroid spectrum, `time_s` after the start of the run.

    An intensity that is not known is written as 0. `scale` is what the m/z rests on: `locked`, `unchecked` or
    `off`. `flights` are the same ions' peaks under each condition.
    """

    time_s: float
    mz: Sequence[float]
    intensity: Sequence[float | None]
    scale: str = ""
    flights: Sequence[Flights] = ()

    @staticmethod
    def of(result: Assignment, conditions: Sequence[Condition], time_s: float = 0.0) -> "Scan":
        """Return the validated ions of a cycle."""
        ions = [ion for ion in result.ions if ion.status == "validated"]
        peaks = [{peak.condition: peak for peak in ion.peaks} for ion in ions]
        flights = [(condition, [own.get(condition.name) for own in peaks]) for condition in conditions]
        mz, intensity = [ion.mz for ion in ions], [ion.intensity for ion in ions]
        return Scan(time_s, mz, intensity, scale_of(result).state, flights if ions else ())


def write_mzml(path: PathLike, scans: Iterable[Scan], instrument: str, sign: int, started: str = "") -> int:
    """Write the scans, and return their number. `started` is the run's ISO time.

    The head states that number, so the scans wait in a temporary file.
    """
    name = _quoted(instrument)
    sizes: list[int] = []

    def body() -> Iterator[str]:
        folder = str(Path(path).parent) if is_writable(Path(path).parent) else None
        with tempfile.SpooledTemporaryFile(2**24, "w+", encoding="utf-8", newline="", dir=folder) as waiting:
            sizes.extend(waiting.write(_spectrum(index, scan, sign)) for index, scan in enumerate(scans))
            yield (head := _head(name, len(sizes), started))
            waiting.seek(0)
            yield from iter(lambda: waiting.read(2**20), "")
        yield (tail := "</spectrumList>\n</run>\n</mzML>\n")
        yield '<indexList count="1">\n<index name="spectrum">\n'
        offset = len(head)
        for number, size in enumerate(sizes, 1):
            yield f'<offset idRef="scan={number}">{offset}</offset>\n'
            offset += size
        yield "</index>\n</indexList>\n"
        yield f"<indexListOffset>{offset + len(tail)}</indexListOffset>\n<fileChecksum>"

    write_text(path, _with_checksum(body()))
    return len(sizes)


def _quoted(text: str) -> str:
    """Quote an attribute in ASCII, so that the index's offsets in bytes are those in characters."""
    escaped = html.escape(_NOT_XML.sub("?", text))  # xml.sax.saxutils would import urllib and ssl
    escaped = re.sub(r"[\t\n\r]", lambda space: f"&#{ord(space[0])};", escaped)
    return f'"{escaped}"'.encode("ascii", "xmlcharrefreplace").decode()


def _with_checksum(pieces: Iterable[str]) -> Iterator[str]:
    checksum = hashlib.sha1(usedforsecurity=False)
    for piece in pieces:
        checksum.update(piece.encode())
        yield piece
    yield f"{checksum.hexdigest()}</fileChecksum>\n</indexedmzML>\n"


def _term(number: int, name: str, value: object = "", unit: tuple[str, str] | None = None) -> str:
    units = f' unitCvRef="{unit[0][:2]}" unitAccession="{unit[0]}" unitName="{unit[1]}"' if unit else ""
    return f'<cvParam cvRef="MS" accession="MS:{number}" name="{name}" value={_quoted(str(value))}{units}/>'


_KIND = _term(1000579, "MS1 spectrum") + _term(1000127, "centroid spectrum")


def _head(quoted_name: str, count: int, started: str) -> str:
    stamp = started and f' startTimeStamp="{started}"'
    return f"""<?xml version="1.0" encoding="utf-8"?>
<indexedmzML xmlns="http://psi.hupo.org/ms/mzml">
<mzML xmlns="http://psi.hupo.org/ms/mzml" version="1.1.0">
<cvList count="2">
<cv id="MS" fullName="Proteomics Standards Initiative Mass Spectrometry Ontology" \
URI="http://purl.obolibrary.org/obo/ms.obo"/>
<cv id="UO" fullName="Unit Ontology" URI="http://purl.obolibrary.org/obo/uo.obo"/>
</cvList>
<fileDescription><fileContent>{_KIND}</fileContent></fileDescription>
<softwareList count="1"><software id="unlap" version="{version("unlap")}">
{_term(1000799, "custom unreleased software tool", "unlap")}
</software></softwareList>
<instrumentConfigurationList count="1"><instrumentConfiguration id="instrument">
{_term(1000031, "instrument model")}<userParam name="instrument name" value={quoted_name}/>
</instrumentConfiguration></instrumentConfigurationList>
<dataProcessingList count="1"><dataProcessing id="unwrapping"><processingMethod order="0" softwareRef="unlap">
{_term(1000035, "peak picking")}
</processingMethod></dataProcessing></dataProcessingList>
<run id="run" defaultInstrumentConfigurationRef="instrument"{stamp}>
<spectrumList count="{count}" defaultDataProcessingRef="unwrapping">
"""


def _spectrum(index: int, scan: Scan, sign: int) -> str:
    polarity = _term(1000130, "positive scan") if sign > 0 else _term(1000129, "negative scan")
    intensity = _term(1000515, "intensity array", unit=("MS:1000131", "number of detector counts"))
    scale = scan.scale and f'<userParam name="m/z calibration" value={_quoted(scan.scale)}/>'
    return f"""<spectrum index="{index}" id="scan={index + 1}" defaultArrayLength="{len(scan.mz)}">
{_KIND}{_term(1000511, "ms level", 1)}{polarity}{scale}
<scanList count="1">{_term(1000795, "no combination")}
<scan>{_term(1000016, "scan start time", float(scan.time_s), _SECOND)}</scan></scanList>
<binaryDataArrayList count="{2 + 2 * len(scan.flights)}">
{_array(scan.mz, _term(1000514, "m/z array", unit=_MZ))}
{_array([value or 0.0 for value in scan.intensity], intensity)}
{"".join(map(_flight_arrays, scan.flights))}</binaryDataArrayList>
</spectrum>
"""


def _flight_arrays(flights: Flights) -> str:
    """Return the time and the area of each ion's peak under one condition, with NaN where it has none."""
    condition, peaks = flights
    times = [peak.tof_us if peak else np.nan for peak in peaks]
    areas = [np.nan if peak is None or peak.intensity is None else peak.intensity for peak in peaks]
    time_kind = _term(1000786, "non-standard data array", TIME_ARRAY + condition.name)
    time_kind += f'<userParam name="eject_us" type="xsd:double" value="{condition.lapping_us}"/>'
    area_kind = _term(1000786, "non-standard data array", AREA_ARRAY + condition.name)
    return f"{_array(times, time_kind)}\n{_array(areas, area_kind)}\n"


def _array(values: Sequence[float], kind: str) -> str:
    data = base64.b64encode(np.array(values, "<f8").tobytes()).decode()
    form = _term(1000523, "64-bit float") + _term(1000576, "no compression")
    return (
        f'<binaryDataArray encodedLength="{len(data)}">{form}{kind}<binary>{data}</binary></binaryDataArray>'
    )
