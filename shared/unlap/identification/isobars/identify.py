"""This module names the isobars of one spectrum."""

import math
import operator
import re
from collections.abc import Iterable, Mapping

import numpy as np

from unlap.config.instrument import MAX_TARGETS, Analyzer, Instrument
from unlap.config.law_errors import law_covariance, law_sigma, t0_sigma_us
from unlap.identification.isobars.known import known_peaks, with_known
from unlap.identification.isobars.options import NamingSetting
from unlap.identification.isobars.posterior import ObservedPeak, reach_of, weigh
from unlap.identification.isobars.report import NamingReport, is_tie, result_notes
from unlap.identification.isobars.result import Identification
from unlap.identification.isobars.species import library
from unlap.model.arguments import checked
from unlap.model.errors import InputError
from unlap.model.formula import Formula, parse_formula, reading_notes
from unlap.model.isomers import Nubase
from unlap.model.notes import Note
from unlap.model.nuclides import element
from unlap.model.spectrum import Peaks, Spectrum
from unlap.peaks.find import find_peaks

MAX_PEAKS, MAX_LAPS, MAX_DRIFT_PPM = 100, 20_000, 5000.0  # these bound the work
MAX_SEARCH = 1000.0  # of (peaks + 10) x laps x the drift that is searched, which bounds the memory
DRIFT_PPM = 200.0  # ISOLTRAP's public runs lie 15 and 23 ppm from a calibration of another day
_LAW_SIGMAS = 3.0  # the drift may also make up for so much of the calibration's error
_SHAPE_SHARE = 0.03  # of its width: how far an unknown shape and space charge move a peak
_UNSTATED_SIGMA_SHARE = 0.1  # of its width: the error of a peak that comes with none
_OFFSET_SIGMA_LAPS = 0.05  # of a / b, where the instrument file gives no covariance
_AXIS_OFFSET_LAPS = 1.5  # a / b of an analyzer known only by an m/z axis, +- the same; ISOLTRAP has 1.5


@checked
def identify(
    spectrum: Spectrum | Peaks,
    instrument: Instrument | None = None,
    *,
    laps: int | None = None,
    known: str | Mapping[str, float] | None = None,
    targets: Iterable[str] | None = None,
    elements: str | None = None,
    nubase: Nubase | None = None,
    drift_ppm: float = DRIFT_PPM,
    peaks: Peaks | None = None,
) -> Identification:
    """Rank what each peak could be, under one drift that all share. docs/theory/isobars.md gives the method.

    Args:
        spectrum: One spectrum, or its peaks.
        instrument: Its flight law. A spectrum that came with an m/z axis needs none.
        laps: The lap count of the isobars. A straight tube needs none.
        known: The formula of the tallest peak, or for each known formula its peak's time in microseconds.
        targets: The species that you expect, in place of the instrument's targets. Others stay possible.
        elements: Those of the target and the buffer gas, such as "La,C,He". Their ions become likelier.
        nubase: A table from `read_nubase`, which adds its isomers and half-lives.
        drift_ppm: How far the flight times may have drifted since the calibration.
        peaks: The spectrum's peaks, if you have fitted them yourself.

    >>> mirrors = unlap.Analyzer(a_us=3.7, b_us=2.4, exit_fraction=0.2, dead_fraction=0.2)
    >>> times = mirrors.law.tof_us([unlap.ion_mz("85Rb"), unlap.ion_mz("85Mo")], lap=500) * 1.00003
    >>> peaks = unlap.Peaks(times, intensity=[900, 30])
    >>> result = unlap.identify(peaks, unlap.Instrument(analyzer=mirrors), laps=500, known="85Rb")
    >>> result.peaks[1].formula, round(result.patterns[0].drift_ppm)
    ('85Mo+', 30)
    """
    if not 0 < drift_ppm <= MAX_DRIFT_PPM:
        raise InputError(f"the drift must be above 0 and at most {MAX_DRIFT_PPM:g} ppm, not {drift_ppm}")
    analyzer, laps, notes = _analyzer(spectrum, instrument, laps)
    if isinstance(targets, str):
        raise InputError(f"targets is a list of formulae, such as [{targets!r}]")
    known_us: Mapping[str, float | None] = {known: None} if isinstance(known, str) else dict(known or {})
    listed = [target.formula for target in instrument.targets] if instrument and targets is None else targets
    written = {_parse(text, nubase): text for text in (*(listed or ()), *known_us)}
    if len(written) > MAX_TARGETS:
        raise InputError(f"{len(written)} targets are more than the limit of {MAX_TARGETS}")
    spellings = [nubase.spell(text) if nubase else text for text in written.values()]
    is_anion = all(ion.charge < 0 for ion in written) and bool(written)
    sign = -1 if is_anion or (instrument and instrument.polarity == "negative") else 1
    ions = library(sign, _elements(elements), nubase)
    found = spectrum if isinstance(spectrum, Peaks) else find_peaks(spectrum) if peaks is None else peaks
    notes = [*found.notes, *reading_notes(spellings), *notes]
    own = spectrum if isinstance(spectrum, Spectrum) else None
    if not len(found):
        return Identification(laps, (), (), False, tuple(notes), own, found)
    _check_peaks(found, analyzer)

    offset_sigma = math.sqrt(law_covariance(analyzer)[0, 0]) / (analyzer.b_us or 1) or _OFFSET_SIGMA_LAPS
    lap_sigma = analyzer.lap_sigma_ppm * 1e-6 / 2
    setting = NamingSetting(
        analyzer.law, laps, lap_sigma, offset_sigma, analyzer.mz_range, ions, list(written)
    )
    named = known_peaks(found, setting, {_parse(text, nubase): at for text, at in known_us.items()})
    tallest = int(np.argmax(np.nan_to_num(found.intensity)))
    limit = drift_ppm * 1e-6 + _LAW_SIGMAS * _calibration_sigma(analyzer, found.tof_us[tallest], laps)
    drifts = [abs(setting.known(found.tof_us[at], ion).drift[0]) for at, ion in named.items()]
    reach = reach_of(limit) + max(drifts, default=0.0)
    if (len(found) + 10) * laps * reach > MAX_SEARCH:
        raise InputError(
            f"{len(found)} peaks after {laps} laps, over drifts up to {reach * 1e6:.0f} ppm, pass the limit "
            "of the search; allow less drift, or give fewer peaks"
        )
    observed = _observe(found, analyzer, setting, next(iter(named), tallest), reach)
    posterior = weigh(observed, limit, reach)
    report = NamingReport(setting, spellings, found, observed, posterior)
    if named:
        report, doubts = with_known(report, named, limit, reach)
        notes += doubts
    patterns = report.patterns()
    names = report.peaks(patterns)
    notes += [*([] if named else report.drift_notes(limit)), *result_notes(names, patterns)]
    return Identification(laps, names, patterns, is_tie(patterns), tuple(notes), own, found)


def _parse(text: str, nubase: Nubase | None) -> Formula:
    return parse_formula(nubase.spell(text) if nubase else text)


def _elements(text: str | None) -> frozenset[str]:
    """Read `La,C,He`, or compounds such as `LaC2,He`."""
    if text is None:
        return frozenset()
    symbols = re.findall("[A-Z][a-z]?", text)
    try:
        if not symbols or re.sub(r"[A-Z][a-z]?|[\d\s,;]", "", text):
            raise ValueError("write their symbols, as in La,C,He")
        return frozenset(element(symbol).symbol for symbol in symbols)
    except ValueError as error:
        raise InputError(f"cannot read the elements {text[:60]!r}: {error}") from None


def _analyzer(
    spectrum: Spectrum | Peaks, instrument: Instrument | None, laps: int | None
) -> tuple[Analyzer, int, list[str]]:
    """Return the instrument's analyzer, or the one that the spectrum's m/z axis stands for, and the laps."""
    if laps is not None and not 0 <= operator.index(laps) <= MAX_LAPS:
        raise InputError(f"the lap count must be from 0 to {MAX_LAPS}, not {laps}")
    axis_us = spectrum.us_per_root_mz if isinstance(spectrum, Spectrum) else float(spectrum.has_nominal_times)
    if instrument is not None and not spectrum.has_nominal_times:
        analyzer = instrument.require_analyzer()
        if laps is None and analyzer.b_us:
            raise InputError("give the lap count of the isobars with --laps")
        if laps and not analyzer.b_us:
            raise InputError(
                f"the instrument {instrument.name!r} is a straight tube, so no ion flew {laps} laps"
            )
        return analyzer, laps or 0, []
    if not axis_us:
        raise InputError("naming needs flight times and --instrument, or a spectrum with an m/z axis")
    b_us = axis_us / (laps + _AXIS_OFFSET_LAPS) if laps else 0.0
    a_us = axis_us - (laps or 0) * b_us
    analyzer = Analyzer(a_us=a_us, b_us=b_us, exit_fraction=0.0, dead_fraction=0.0, timing_sigma_ns=0.0)
    # The axis holds at its own lap count whatever a is, so an error of a comes with one of b.
    errors = np.array([a_us, -a_us / laps, 0.0]) if laps else np.zeros(3)
    covariance = tuple(map(tuple, np.outer(errors, errors).tolist()))
    note = Note("laps_unchecked", "without --laps, ions from other laps cannot be named")
    return analyzer.model_copy(update={"covariance_us2": covariance}), laps or 0, [] if laps else [note]


def _check_peaks(found: Peaks, analyzer: Analyzer) -> None:
    if len(found) > MAX_PEAKS:
        raise InputError(f"{len(found)} peaks are more than the {MAX_PEAKS} that can be named at once")
    if found.tof_us[0] <= analyzer.t0_us:
        raise InputError(
            f"the peak at {found.tof_us[0]:g} us is no later than t0, which is {analyzer.t0_us:g} us"
        )


def _calibration_sigma(analyzer: Analyzer, tof_us: float, laps: int) -> float:
    if analyzer.covariance_us2:
        return min(float(law_sigma(analyzer, analyzer.law.mz(tof_us, laps), laps)), MAX_DRIFT_PPM * 1e-6)
    return min((analyzer.scale_sigma_ppm or 0.0) / 2, MAX_DRIFT_PPM) * 1e-6


def _observe(
    found: Peaks, analyzer: Analyzer, setting: NamingSetting, anchor: int, reach: float
) -> list[ObservedPeak]:
    flight_ns, mz = (found.tof_us - analyzer.t0_us) * 1e3, analyzer.law.mz(found.tof_us, setting.laps)
    width_ns = np.where(found.fwhm_ns > 0, found.fwhm_ns, analyzer.peak_fwhm_ns)
    sigma = np.where(found.sigma_ns > 0, found.sigma_ns, _UNSTATED_SIGMA_SHARE * width_ns) / flight_ns
    # The drift makes up for an error of t0 at one flight time alone, which matters in a wide spectrum.
    lever = t0_sigma_us(analyzer, flight_ns[anchor] * 1e-3) * 1e3 * (1 / flight_ns - 1 / flight_ns[anchor])
    scatter = np.hypot(np.hypot(analyzer.timing_sigma_ns, _SHAPE_SHARE * width_ns) / flight_ns, lever)
    columns = zip(mz.tolist(), sigma.tolist(), scatter.tolist(), found.tof_us.tolist(), strict=True)
    return [ObservedPeak(m, s, wide, setting.options(tof_us, reach)) for m, s, wide, tof_us in columns]
