"""This module declares the flags by which a command corrects, cuts and sums runs, and reads by them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Parameter

from unlap.model.errors import InputError
from unlap.model.presentation import digits, signed
from unlap_services.cli.support.options import ReadFlags

if TYPE_CHECKING:
    from unlap.config.instrument import Instrument
    from unlap.events.result import SummedRuns
    from unlap.model.spectrum import Acquisition


@Parameter(name="*", group="Events")
@dataclass(frozen=True)
class RunFlags:  # the options of `unlap.read_runs`; a docstring here would show in --help
    correct_drift: Annotated[
        bool, Parameter(help="Follow a strong peak through a list or a sliced file, and take its drift off.")
    ] = False
    follow_us: Annotated[
        float | None, Parameter(help="The time of the peak to follow and align on. By default, the tallest.")
    ] = None
    sum: Annotated[bool, Parameter(help="The files are runs under one condition: align and add them.")] = (
        False
    )
    no_align: Annotated[bool, Parameter(help="Add runs as they are.")] = False
    min_ions_per_sweep: Annotated[float | None, Parameter(help="Leave out sweeps with fewer ions.")] = None
    max_ions_per_sweep: Annotated[float | None, Parameter(help="Leave out sweeps with more ions.")] = None

    def keywords(self) -> dict[str, Any]:
        """Return the flags as keywords of `unlap.read_runs`."""
        names = ("correct_drift", "follow_us", "min_ions_per_sweep", "max_ions_per_sweep")
        return {name: getattr(self, name) for name in names} | {"align": not self.no_align}

    def are_needed(self, files: Sequence[Path]) -> bool:
        """Say whether a command that takes one spectrum has more to do than to read one file as it is."""
        return len(files) != 1 or replace(self, sum=False) != AS_RECORDED

    def read(self, files: Sequence[Path], reading: ReadFlags, **more: Any) -> "SummedRuns":
        """Return the one spectrum of all the files, with its drift."""
        from unlap.runs import read_runs

        return read_runs(files, **self.keywords(), **reading.keywords(), **more)

    def read_cycle(
        self,
        files: Sequence[Path],
        reading: ReadFlags,
        instrument: "Instrument",
        eject_us: list[float] | None,
    ) -> tuple[list["Acquisition"], list["SummedRuns"]]:
        """Return a cycle as `unlap.read_cycle` does, and what the flags did to each spectrum."""
        from unlap.formats.read import read_cycle

        if self == AS_RECORDED:
            return read_cycle(files, instrument, eject_us=eject_us, **reading.keywords()), []
        from unlap.events.source import SumOptions
        from unlap.runs import read_summed_cycle

        if self.no_align and not self.sum:
            raise InputError("--no-align says how runs are added, so it needs --sum")
        options = SumOptions(**self.keywords())
        return read_summed_cycle(files, instrument, eject_us, options, self.sum, **reading.keywords())


AS_RECORDED = RunFlags()  # the default: nothing is corrected, cut or summed


def runs_keys(sums: Sequence["SummedRuns"]) -> dict[str, Any]:
    """Return the JSON key that says what was done to each spectrum, if anything was."""
    return {"events": [summed.document() for summed in sums]} if sums else {}


def describe_runs(*sums: "SummedRuns") -> Iterator[str]:
    """Yield a sentence on each later run's offset, and one on each drift."""
    for summed in sums:
        for run in summed.runs:
            if run.offset_sigma_ppm:
                offset = (
                    f"{signed(run.offset_ppm, run.offset_sigma_ppm)} +- {digits(0, run.offset_sigma_ppm)[1]}"
                )
                yield f"{run.file} lay {offset} ppm from the first run"
        if (drift := summed.drift) and drift.rms_ppm:
            yield (
                f"a drift of {drift.rms_ppm:.3g} ppm rms was taken off by following the peak at "
                f"{drift.followed_us:.4f} us, which adds {drift.error_ppm:.2g} ppm to the error of a time"
            )
