"""What an instrument measures: spectra and peaks, each under one condition."""

from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from unlap.model.arguments import checked
from unlap.model.arrays import Floats, number_or_none
from unlap.model.condition import MAX_TIME_US, Condition
from unlap.model.errors import InputError
from unlap.model.tabular import Tabular, data_frame

MAX_BINS = 2**24
_MIN_BIN_NS, _MAX_SAMPLE, _MAX_COLUMN = 1e-6, 1e100, 1e150  # so that squares and sums of them stay finite
MAX_PEAKS = 20_000
UNITS = ("counts", "volts", "intensity")
PEAK_COLUMNS = ("tof_us", "sigma_ns", "fwhm_ns", "intensity", "intensity_sigma")


@dataclass(frozen=True, slots=True, eq=False)
class Spectrum(Tabular):
    """Evenly spaced samples of a signal against flight time: a counting histogram or an averaged waveform.

    Args:
        start_us: The time of the first sample, in microseconds.
        bin_ns: The step between samples, in nanoseconds.
        values: The samples, whose `unit` is "counts", "volts" or "intensity".
        format: The kind of file that it came from.
        notes: What the reader assumed or mended. `unit_assumed` says that this includes the unit of time.
        us_per_root_mz: The flight time of m/z 1, for a file that came with an m/z axis.

    >>> unlap.Spectrum(start_us=224.0, bin_ns=500, values=[0, 9, 1]).to_pandas()
       tof_us  counts
    0   224.0     0.0
    1   224.5     9.0
    2   225.0     1.0
    """

    start_us: float
    bin_ns: float
    values: Floats
    unit: str = "counts"
    format: str = "array"
    notes: tuple[str, ...] = ()
    unit_assumed: bool = False
    us_per_root_mz: float | None = None

    def __post_init__(self) -> None:
        for name in ("start_us", "bin_ns"):
            if not isinstance(value := getattr(self, name), (float, Real, np.ndarray)):
                raise InputError(f"a spectrum's {name} must be a number, not {value!r:.40}")
        if self.unit not in UNITS:
            raise InputError(f"a spectrum's unit is one of {', '.join(UNITS)}, not {self.unit!r:.40}")
        try:
            values = np.asarray(self.values, float)
        except (TypeError, ValueError):
            raise InputError("a spectrum's values must be one row of numbers") from None
        if values.ndim != 1 or not 0 < values.size <= MAX_BINS:
            raise InputError(f"a spectrum is one row of 1 to {MAX_BINS} samples, not of shape {values.shape}")
        is_whole = isinstance(self.values, np.ndarray) and self.values.dtype.kind in "iu"  # and so finite
        object.__setattr__(self, "values", np.ascontiguousarray(values))
        if not (abs(self.start_us) <= MAX_TIME_US and _MIN_BIN_NS <= self.bin_ns <= MAX_TIME_US * 1e3):
            raise InputError(f"a spectrum cannot start at {self.start_us} us in bins of {self.bin_ns} ns")
        if not (is_whole or -_MAX_SAMPLE < self.values.min() <= self.values.max() < _MAX_SAMPLE):
            bad = int(np.argmin(np.abs(self.values) < _MAX_SAMPLE))
            raise InputError(f"sample {bad} of the spectrum is {self.values[bad]}")

    def __len__(self) -> int:
        return self.values.size

    @property
    def tof_us(self) -> Floats:
        """The time of each sample."""
        return self.start_us + np.arange(self.values.size) * (self.bin_ns * 1e-3)

    @property
    def end_us(self) -> float:
        """The time of the last sample."""
        return self.start_us + (self.values.size - 1) * self.bin_ns * 1e-3

    @property
    def has_nominal_times(self) -> bool:
        """Whether its times are only sqrt(m/z), as its file has an m/z axis and no step of time."""
        return self.unit_assumed and self.us_per_root_mz is not None

    def to_pandas(self) -> Any:
        """Return a DataFrame with a row for each sample."""
        return data_frame({"tof_us": self.tof_us, self.unit: self.values})


@dataclass(frozen=True, slots=True, eq=False, init=False)
class Peaks(Tabular):
    """The peaks of one acquisition, in order of time. NaN stands for a value that is not known.

    Args:
        tof_us: The flight times, in microseconds.
        sigma_ns: Their standard uncertainties, in nanoseconds.
        fwhm_ns: The full widths at half maximum, in nanoseconds.
        intensity: The areas, as sums over samples, with the uncertainties `intensity_sigma`.
        flags: For each peak, words such as "saturated". docs/reference/commands.md lists them.
        window_us: The span that was recorded. It tells a missing peak from one that could not be seen.
        detection_limit: The least area that would have been found, which serves the same end.
        notes: What the reader or the peak finder assumed or doubts.
        has_nominal_times: Whether the times are only sqrt(m/z), as the file gave m/z alone.

    >>> unlap.Peaks([284.97, 282.61], intensity=[45, 120]).intensity.tolist()
    [120.0, 45.0]
    """

    tof_us: Floats
    sigma_ns: Floats
    fwhm_ns: Floats
    intensity: Floats
    intensity_sigma: Floats
    flags: tuple[tuple[str, ...], ...]
    window_us: tuple[float, float] | None
    detection_limit: float | None
    notes: tuple[str, ...] = field(repr=False)
    has_nominal_times: bool = field(repr=False)
    fit: Any = field(init=False, repr=False)  # the SpectrumFit that found them, if it was kept for a plot

    @checked
    def __init__(
        self,
        tof_us: ArrayLike,
        *,
        sigma_ns: ArrayLike = np.nan,
        fwhm_ns: ArrayLike = np.nan,
        intensity: ArrayLike = np.nan,
        intensity_sigma: ArrayLike = np.nan,
        flags: tuple[tuple[str, ...], ...] | None = None,
        window_us: tuple[float, float] | None = None,
        detection_limit: float | None = None,
        notes: tuple[str, ...] = (),
        has_nominal_times: bool = False,
    ) -> None:
        times = np.atleast_1d(np.asarray(tof_us, float))
        if times.ndim != 1 or times.size > MAX_PEAKS:
            raise InputError(f"one acquisition holds a row of at most {MAX_PEAKS} peaks, not {times.size}")
        if not np.abs(times).max(initial=0) <= MAX_TIME_US:
            raise InputError(f"every tof_us must be a number of at most {MAX_TIME_US:g}")
        if flags is not None and len(flags) != times.size:
            raise InputError(f"there are {len(flags)} flags for {times.size} peaks")
        table, order = np.empty((len(PEAK_COLUMNS), times.size)), times.argsort(kind="stable")
        for row, values in enumerate((times, sigma_ns, fwhm_ns, intensity, intensity_sigma)):
            column = np.asarray(values, float)
            if column.shape not in ((), times.shape):
                raise InputError(
                    f"there are {column.size} values of {PEAK_COLUMNS[row]} for {times.size} peaks"
                )
            table[row] = column
        if (wrong := (table[1:] < 0) | (table[1:] > _MAX_COLUMN)).any():
            raise InputError(f"{PEAK_COLUMNS[1 + wrong.any(axis=1).argmax()]} cannot be negative or infinite")
        for name, column in zip(PEAK_COLUMNS, table.take(order, axis=1), strict=True):
            object.__setattr__(self, name, column)
        ordered = tuple([flags[i] for i in order.tolist()]) if flags else ((),) * times.size
        object.__setattr__(self, "flags", ordered)
        object.__setattr__(self, "window_us", window_us)
        object.__setattr__(self, "detection_limit", detection_limit)
        object.__setattr__(self, "notes", notes)
        object.__setattr__(self, "has_nominal_times", has_nominal_times)
        object.__setattr__(self, "fit", None)

    def __len__(self) -> int:
        return self.tof_us.size

    def to_pandas(self) -> Any:
        """Return a DataFrame with a row for each peak."""
        flags = [", ".join(words) for words in self.flags]
        return data_frame({name: getattr(self, name) for name in PEAK_COLUMNS} | {"flags": flags})

    def rows(self) -> list[dict[str, Any]]:
        """Return a plain dictionary for each peak, with None for what is not known."""
        return [
            {name: number_or_none(getattr(self, name)[i]) for name in PEAK_COLUMNS} | {"flags": list(flags)}
            for i, flags in enumerate(self.flags)
        ]


@dataclass(frozen=True, slots=True, eq=False)
class Acquisition:
    """One spectrum or list of peaks, and the condition under which it was taken. A cycle is a list of them.

    Args:
        condition: The analyzer's setting.
        data: The spectrum, the Hadamard record, the pick-up trace or the peaks.
        deflected: The record of a Hadamard instrument's second detector.

    >>> acquisition = unlap.Acquisition(unlap.Condition.at(281.3), unlap.Peaks([282.61, 284.97]))
    >>> acquisition.condition.name, len(acquisition.data)
    ('at 281.3', 2)
    """

    condition: Condition
    data: Spectrum | Peaks
    deflected: Spectrum | None = None
