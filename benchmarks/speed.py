"""The processor time and the accuracy of peak finding and of assignment, beside those of release 0.1.0.

Each release runs in a process of its own. The two take turns on each input, so they meet the same load.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from scipy import signal

import baseline_release
import unlap
from assignment import rates, samples
from measure import report, seconds
from peaks import spectrum
from unlap.simulate.acquire import SimulatedAnalyzer
from unlap.simulate.peak_lists import ANALYZERS
from unlap.simulate.roughness import Roughness
from unlap.simulate.scenes import scene_file, simulate_cycle
from unlap.simulate.scoring import Answer, Tally
from unlap.simulate.spectra import counting_spectrum

JOB = Path(__file__).parent / "baselines" / "timing_job.py"
LABELS = "now", baseline_release.COMMIT
NEAR_NS = 5  # a peak within half a width of an ion has found it


def in_turns(jobs: list[subprocess.Popen], kind: str, inputs: Iterable[tuple], repeats: int) -> tuple:
    """Return each release's median time in ms, of the best of so many repeats, and its list of answers."""
    times_s, answers = [[] for _ in jobs], [[] for _ in jobs]
    for arguments in inputs:
        for job, times, found in zip(jobs, times_s, answers, strict=True):
            pickle.dump((kind, arguments, repeats), job.stdin)
            job.stdin.flush()
            taken_s, answer = pickle.load(job.stdout)
            times.append(taken_s)
            found.append(answer)
    return np.median(times_s, axis=1) * 1e3, answers


def report_times(
    case: str, times_ms: np.ndarray, ratio: float | None = None, limit_ms: float | None = None
) -> None:
    now, then = times_ms
    result = f"{now:.1f} ms; {LABELS[1]} {then:.1f} ms; ratio {now / then:.2f}"
    if ratio:
        report(case, result, f"a ratio of {ratio}", now <= ratio * then)
    else:
        report(case, result, f"{limit_ms} ms", limit_ms and now <= limit_ms)


def plain(data: unlap.Spectrum | unlap.Peaks) -> tuple | dict:
    if isinstance(data, unlap.Spectrum):
        return data.start_us, data.bin_ns, data.values
    return {"tof_us": data.tof_us, "sigma_ns": data.sigma_ns, "intensity": data.intensity}


def plain_cycle(cycle: list[unlap.Acquisition]) -> list[tuple]:
    return [
        ({"name": one.condition.name, "eject_us": one.condition.eject_us}, plain(one.data)) for one in cycle
    ]


def at_random(seed: int) -> tuple[unlap.Spectrum, np.ndarray]:
    """Return a spectrum of 30 ions of any m/z, in which some overlap, and the times in ns of its peaks."""
    (analyzer, ejects_us), rng = ANALYZERS["sector"], np.random.default_rng(seed)
    analyzer, mz = analyzer.model_copy(update={"timing_sigma_ns": 0.0}), rng.uniform(12, 250, 60)
    mz = mz[~analyzer.law.meets_switch(mz, ejects_us[0])][:30]
    data = counting_spectrum(rng, analyzer, ejects_us[0], mz, 10 ** rng.uniform(2, 4.5, mz.size))
    return data, analyzer.law.arrival_us(mz, ejects_us[0]) * 1e3


def peaks(jobs: list[subprocess.Popen]) -> None:
    for case, cases in (
        ("apart", [spectrum(14_000, 30, seed) for seed in range(40)]),
        ("at random", [at_random(seed) for seed in range(40)]),
    ):
        times_ms, answers = in_turns(jobs, "peaks", [(plain(data),) for data, _ in cases], 5)
        report_times(f"peaks of {len(cases[0][0])} bins, 30 ions {case}", times_ms, ratio=0.5)
        for label, found in zip(LABELS, answers, strict=True):
            apart = [
                np.abs(1e3 * us[:, None] - true) for (us, _), (_, true) in zip(found, cases, strict=True)
            ]
            errors = np.concatenate([table.min(axis=0) for table in apart])
            false = sum(int(np.sum(table.min(axis=1) >= NEAR_NS)) for table in apart)
            rms = np.sqrt(np.mean(errors[errors < NEAR_NS] ** 2))
            report(f"  {label}", f"{np.mean(errors < NEAR_NS):.1%} found, {false} false, {rms:.3f} ns rms")
    values = cases[0][0].values
    taken_s = seconds(lambda: signal.find_peaks(values, prominence=5, width=3), 0.1)
    report("  scipy.signal.find_peaks, by prominence and width", f"{taken_s * 1e3:.1f} ms")


def ions(jobs: list[subprocess.Popen]) -> None:
    for kind, (analyzer, _) in ANALYZERS.items():
        instrument = {"analyzer": analyzer.model_dump(exclude_defaults=True)}
        for name, count, faults, goal in (
            ("ideal", 200, None, {"ratio": 0.6}),
            ("rough", 100, {}, {"limit_ms": 200}),
        ):
            cycles = list(samples(kind, count, 4, 15, faults))
            times_ms, answers = in_turns(
                jobs, "ions", [(instrument, plain_cycle(one.acquisitions)) for one in cycles], 2
            )
            report_times(f"{kind}, {name}, {count} ions, 4 conditions", times_ms, **goal)
            for label, found in zip(LABELS, answers, strict=True):
                tally = Tally()
                for sample, validated in zip(cycles, found, strict=True):
                    tally.add(sample, [Answer(*ion) for ion in validated])
                report(f"  {label}", rates(tally))


def direct_scene(jobs: list[subprocess.Popen]) -> None:
    scene, rng = unlap.load_instrument(scene_file("direct")), np.random.default_rng(1)
    instrument = scene.model_dump(include={"analyzer", "targets"}, exclude_defaults=True, by_alias=True)
    for name, real in (("ideal", SimulatedAnalyzer(Roughness())), ("rough", None)):
        cycles = [simulate_cycle("direct", scene, 3 * number, rng, real=real) for number in range(15)]
        times_ms, answers = in_turns(jobs, "ions", [(instrument, plain_cycle(cycle)) for cycle in cycles], 3)
        report_times(f"a cycle of the {name} direct scene, from spectra to ions", times_ms)
        counts = (
            f"{label} {np.mean([len(one) for one in found]):.1f}"
            for label, found in zip(LABELS, answers, strict=True)
        )
        report("  ions validated", "; ".join(counts))


if __name__ == "__main__":
    with ExitStack() as stack:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        releases = [
            stack.enter_context(subprocess.Popen([sys.executable, JOB], env=variables, **pipes))
            for variables in (os.environ, baseline_release.environment())
        ]
        for section in (peaks, ions, direct_scene):
            if section.__name__ in sys.argv[1:] or not sys.argv[1:]:
                section(releases)
