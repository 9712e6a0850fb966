"""`unlap example` writes sample files, or prints the path of one that ships."""

from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

from unlap.model.errors import InputError
from unlap_services.cli.support.output import plain

Kind = Literal[
    "peaks", "flights", "closures", "air", "hadamard", "icd", "events", "isobars", "site", "season"
]


def example(
    kind: Annotated[Kind, Parameter(help="Which example.")] = "peaks",
    /,
    *,
    out: Annotated[
        Path | None, Parameter(help="The folder to write to. By default, the current one.")
    ] = None,
    force: Annotated[bool, Parameter(help="Replace files that are there with other content.")] = False,
) -> None:
    """Write sample files to try unlap on, and print their paths.

    Three tables ship with unlap. Only --out makes a copy, named KIND.csv.

    - peaks: flight times that Hondo & Toyoda (2021) measured on an infiTOF.
    - flights: the same times with their ions and laps, for unlap calibrate.
    - closures: simulated closures of a chamber, for unlap flux.

    The other kinds are simulated, and are written to the current folder.

    - air: lab.toml, and a.csv to d.csv for --eject-us 223.7,281.3,352.9,422.7.
    - hadamard: record.csv, a Hadamard record for the preset ht-tof.
    - icd: trace.csv and spectrum.csv for the preset multum-icd, ejected at 450.3 us.
    - events: run1.csv and run2.csv, drifting event lists of mass 99 at 1000 laps.
    - isobars: the calibration sheet sheet.ini, and run.csv, another such list.
    - site: soil.toml, the instrument file of unlap demo, with two soil chambers.
    - season: site.toml, and season.unlap, an archive of eight weeks there.

    Example: unlap example air --out samples
    """
    from unlap.datasets.examples import example_path

    if kind == "peaks" or kind == "flights" or kind == "closures":
        if out is None:
            print(example_path(kind))
            return
        files = {f"{kind}.csv": example_path(kind).read_bytes()}
    elif kind == "season":
        from unlap_services.cli.support.sample_season import season_files

        files = season_files()
    else:
        from unlap.datasets.sample_files import SAMPLE_FILES

        files = {name: text.encode() for name, text in SAMPLE_FILES[kind]().items()}
    _write(files, out or Path(), force)


def _write(files: dict[str, bytes], folder: Path, force: bool) -> None:
    """Write all the files, or none if that would replace a file of the user's."""
    from unlap.formats.text import write_text

    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            path = folder / name
            if not force and path.exists() and path.read_bytes() != content:
                raise InputError(f"{path}: is there already; give another --out, or --force to replace it")
    except OSError as error:
        raise InputError(f"{error.filename}: {error.strerror}") from None
    for name, content in files.items():
        write_text(folder / name, content)
        print(plain(str(folder / name)))
