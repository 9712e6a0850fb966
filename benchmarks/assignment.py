"""Recall, false rate and speed of blind assignment, beside the published methods on the same samples."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import unlap
from measure import peak_memory_mb, report, seconds
from unlap import Instrument, assign
from unlap.model.instrument import Analyzer
from unlap.published import bergmann, hondo, schury
from unlap.simulate.peak_lists import ANALYZERS, Sample, Tally, random_sample

FIRST_SEED = 10_000  # apart from the seeds of the tests
GASES = [
    "CH4+",
    "N+",
    "O+",
    "OH+",
    "H2O+",
    "Ne+",
    "N2+",
    "CO+",
    "NO+",
    "O2+",
    "H2S+",
    "Ar+",
    "CO2+",
    "N2O+",
    "C2H6+",
]


def samples(kind: str, ions: int, conditions: int, seeds: int, **options: object) -> Iterator[Sample]:
    analyzer, ejects_us = ANALYZERS[kind]
    for seed in range(FIRST_SEED, FIRST_SEED + seeds):
        yield random_sample(np.random.default_rng(seed), analyzer, ejects_us[:conditions], ions, **options)


def ours(kind: str, ions: int, conditions: int, seeds: int, fdr: float = 0.01) -> Tally:
    tally, instrument = Tally(), Instrument(analyzer=ANALYZERS[kind][0])
    for sample in samples(kind, ions, conditions, seeds):
        tally.add_result(sample, assign(sample.acquisitions, instrument, fdr=fdr))
    return tally


def tolerance(analyzer: Analyzer, sample: Sample) -> float:
    """Three standard deviations of the difference between two masses, relative."""
    return (
        3 * 2 * np.sqrt(2) * 1.2 * analyzer.timing_sigma_ns * 1e-3 / sample.acquisitions[0].condition.eject_us
    )


def by_hondo(analyzer: Analyzer, sample: Sample, conditions: int = 2) -> list[float]:
    """Two ladders intersected for every pair of peaks, and then looked up in any further conditions."""
    law, relative = analyzer.law, tolerance(analyzer, sample)
    first, second, *others = [
        [(t, one.condition.eject_us) for t in one.data.tof_us] for one in sample.acquisitions
    ]
    ladders = [
        np.concatenate([law.ladder(*peak, analyzer.mz_range)[1] for peak in peaks]) for peaks in others
    ]
    found = []
    for one in first:
        for other in second:
            for mz, lap, other_lap in hondo.intersect_ladders(
                law, one, other, relative * 250, analyzer.mz_range
            ):
                agree = abs(law.mz(one[0], lap) - law.mz(other[0], other_lap)) < relative * mz
                if agree and all(
                    np.abs(masses - mz).min() < relative * mz for masses in ladders[: conditions - 2]
                ):
                    found.append(mz)
    return found


def by_schury(analyzer: Analyzer, sample: Sample) -> list[float]:
    """Mutual minima of the least differences, against a reference in the middle of the range."""
    law, reference, zeta = (
        analyzer.law,
        np.mean(np.sqrt(analyzer.mz_range)) ** 2,
        analyzer.a_us / analyzer.b_us,
    )
    laps = [int(law.lap(reference, one.condition.eject_us)) for one in sample.acquisitions[:2]]
    one, other = (law.mz(sample.acquisitions[i].data.tof_us, laps[i]) for i in (0, 1))
    differences, extra = schury.least_differences(one, laps[0], other, laps[1], zeta, 100)
    pairs = [(i, j) for i, j in schury.mutual_minima(differences)]
    masses = [
        (float(schury.wide_band_mz(one[i], laps[0], extra[i, j], zeta)), differences[i, j]) for i, j in pairs
    ]
    return [mz for mz, difference in masses if difference < tolerance(analyzer, sample) * mz]


def by_bergmann(analyzer: Analyzer, sample: Sample) -> list[float]:
    """Every pair of peaks, kept if the mass is in the window, near a whole one, and on the first's ladder."""
    first, second = sample.acquisitions[:2]
    added_us, law, found = second.condition.eject_us - first.condition.eject_us, analyzer.law, []
    calibrant_mz = (added_us / 8 / analyzer.b_us) ** 2
    for tof_us in first.data.tof_us:
        ladder = law.ladder(tof_us, first.condition.eject_us, analyzer.mz_range)[1]
        for shift_us in second.data.tof_us - tof_us - added_us:
            options = {"most_extra": 24, "mz_range": analyzer.mz_range, "max_defect": 0.15}
            for one in bergmann.candidates(shift_us, calibrant_mz, added_us / 8, 8, **options):
                if one.ruled_out is None and ladder.size:
                    mz = ladder[np.abs(ladder - one.mz).argmin()]
                    found += [mz] * bool(
                        abs(one.mz / mz - 1)
                        < tolerance(analyzer, sample) * first.condition.eject_us / added_us
                    )
    return found


def baseline(kind: str, method: Callable[[Analyzer, Sample], list[float]]) -> Tally:
    tally = Tally()
    for sample in samples(kind, 200, 4, 3):
        mz = np.array(method(ANALYZERS[kind][0], sample))
        tally.add(sample, mz, np.zeros(mz.size))
    return tally


def rates(tally: Tally) -> str:
    return f"recall {tally.recall:.1%}, false {tally.false_rate:.2%}"


def accuracy(kind: str) -> None:
    tally = ours(kind, 200, 4, 200)
    report(
        f"{kind}, 200 ions, 4 conditions",
        rates(tally),
        "98%, 1%",
        tally.recall >= 0.98 and tally.false_rate <= 0.01,
    )
    report(
        "  true masses within one sigma", f"{tally.coverage:.0%}", "60% to 80%", 0.6 <= tally.coverage <= 0.8
    )
    methods = {"Hondo, two ladders": by_hondo, "Hondo, all four": partial(by_hondo, conditions=4)}
    for name, method in (
        methods | {"Schury, two spectra": by_schury, "Bergmann, two spectra": by_bergmann}
    ).items():
        report(f"  baseline: {name}", rates(baseline(kind, method)))
    tally = ours(kind, 100, 2, 500)
    report(f"{kind}, 100 ions, 2 conditions", rates(tally), "1% false", tally.false_rate <= 0.01)
    for fdr in (0.02, 0.05, 0.1):
        for ions, conditions in ((100, 2), (200, 4)):
            tally = ours(kind, ions, conditions, 50, fdr)
            case = f"  fdr {fdr:.0%}, {ions} ions, {conditions} conditions"
            report(case, rates(tally), f"{1.5 * fdr:.1%} false", tally.false_rate <= 1.5 * fdr)
    named_targets(kind)
    unrelated(kind)


def named_targets(kind: str) -> None:
    instrument, validated = Instrument(analyzer=ANALYZERS[kind][0]), []
    for sample in samples(kind, 100, 2, 100, known=[unlap.ion_mz(formula) for formula in GASES]):
        for ion in assign(sample.acquisitions, instrument, targets=GASES).ions:
            if ion.formula and sample.alone[np.searchsorted(sample.mz, ion.exact_mz)].all():
                validated.append(ion.status == "validated")
    report(
        f"{kind}, 15 targets among 100 unknowns, 2 conditions",
        f"{np.mean(validated):.1%} of the clear ones validated",
    )


def unrelated(kind: str) -> None:
    (analyzer, ejects_us), rng = ANALYZERS[kind], np.random.default_rng(FIRST_SEED)
    for ions, conditions in ((10, 2), (100, 2), (100, 3), (200, 4)):
        clean = 0
        for _ in range(50):
            cycle = [
                random_sample(rng, analyzer, [time], ions).acquisitions[0] for time in ejects_us[:conditions]
            ]
            clean += all(
                ion.status != "validated" for ion in assign(cycle, Instrument(analyzer=analyzer)).ions
            )
        report(
            f"{kind}, {conditions} unrelated samples of {ions} ions",
            f"{clean} of 50 runs validate nothing",
            "45",
            clean >= 45,
        )


def speed() -> None:
    for kind, (analyzer, _) in ANALYZERS.items():
        for ions, limit_ms in ((20, 10), (200, 200)):
            (sample,) = samples(kind, ions, 4, 1)
            taken_ms = seconds(partial(assign, sample.acquisitions, Instrument(analyzer=analyzer))) * 1e3
            hondo_ms = seconds(partial(by_hondo, analyzer, sample), 0) * 1e3
            result = f"{taken_ms:.1f} ms; Hondo's two ladders {hondo_ms:.0f} ms"
            report(f"{kind}, {ions} ions, 4 conditions", result, f"{limit_ms} ms", taken_ms <= limit_ms)
    analyzer, ejects_us = ANALYZERS["mirror"]
    sharp = analyzer.model_copy(update={"peak_fwhm_ns": 2.0, "timing_sigma_ns": 0.1})
    sample = random_sample(np.random.default_rng(FIRST_SEED), sharp, [4 * time for time in ejects_us], 2000)
    work, tally = partial(assign, sample.acquisitions, Instrument(analyzer=sharp)), Tally()
    taken_s = seconds(work)
    tally.add_result(sample, work())
    result = f"{taken_s:.2f} s, {peak_memory_mb():.0f} MB; {rates(tally)}"
    report(
        "2,000 ions, 2 ns peaks, up to 900 laps",
        result,
        "10 s, 1 GB",
        taken_s <= 10 and peak_memory_mb() <= 1000,
    )
    taken_s = seconds(
        partial(unlap.plan, unlap.load_instrument("infitof").with_targets(GASES), conditions=3, max_us=1000)
    )
    report("plan: 15 gases, 3 conditions, up to 1000 us", f"{taken_s * 1e3:.0f} ms", "2 s", taken_s <= 2)


if __name__ == "__main__":
    speed()
    for analyzer_kind in ANALYZERS:
        accuracy(analyzer_kind)
