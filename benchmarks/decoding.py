"""The speed of decoding beside the earlier release's: of `files`, and of records through the `services`."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

import baseline_release
import unlap
from icd import AIR, air
from measure import report
from unlap.simulate.records import GateFault, expected_record, transmission
from unlap.simulate.scenes import _SCENES, scene_file, simulate_cycle

HERE, RUNS, SERVICES_S = Path(__file__).parent, 7, 6
PRESETS = Path(unlap.__file__).parent / "config/presets"
Case = tuple[unlap.Spectrum, np.ndarray]  # with the true flight times or m/z


def records() -> Iterator[Case]:
    rng = np.random.default_rng(1)
    gate = transmission(unlap.load_instrument("ht-tof").hadamard, 2, GateFault(opening_ns=12, leak=0.02))
    for _ in range(RUNS):
        tof_us = rng.permutation(np.arange(5) * 50 + rng.uniform(30, 75, 5))
        expected = expected_record(
            gate, 40, tof_us, np.array([20000, 6000, 1300, 200, 70.0]), np.full(5, 120)
        )
        yield unlap.Spectrum(0, 40, rng.poisson(expected + 3)), tof_us


def of_scene(scene: str) -> Iterator[Case]:
    instrument, mz = unlap.load_instrument(scene_file(scene)), _SCENES[scene](0).mz
    for seed in range(RUNS):
        data = simulate_cycle(scene, instrument, 0, np.random.default_rng(seed))[0].data
        yield data, mz if instrument.icd else instrument.analyzer.law.tof_us(mz, 0)


def compare(name: str, instrument: str, cases: Iterator[Case], jobs: list[subprocess.Popen[str]]) -> None:
    """Give each case to both releases in turn, so that both meet the same load. The first call only warms."""
    times, errors, truths = [[], []], [[], []], 0
    with tempfile.TemporaryDirectory() as folder:
        (toml := Path(folder, "instrument.toml")).write_text(instrument)
        for number, (data, truth) in enumerate(cases):
            np.save(values := Path(folder, "values.npy"), data.values)
            truths += truth.size
            for job, taken, wrong in zip(jobs, times, errors, strict=True):
                for _ in range(1 if number else 2):
                    print(json.dumps([str(toml), str(values), data.bin_ns]), file=job.stdin, flush=True)
                    seconds, found = json.loads(job.stdout.readline())
                taken.append(seconds)
                wrong += [np.abs(value / truth - 1).min() * 1e6 for value in found]
    now, then = np.median(times, axis=1)
    result = f"{now * 1e3:.1f} ms; {baseline_release.COMMIT} {then * 1e3:.1f} ms; ratio {now / then:.2f}"
    report(name, result, "a third", now <= then / 3)
    for label, wrong in zip(("now", baseline_release.COMMIT), map(np.array, errors), strict=True):
        right = wrong[wrong < 1000]
        rms = np.sqrt(np.mean(right**2))
        report(
            f"  {label}",
            f"{right.size} of {truths} found, {wrong.size - right.size} others, {rms:.1f} ppm rms",
        )


def files() -> None:
    light = (PRESETS / "multum-icd.toml").read_text().replace("[2, 520]", "[2, 45]")
    air_mz = np.array([unlap.ion_mz(formula) for formula in AIR])
    command, pipes = [sys.executable, HERE / "baselines/decoding_job.py"], subprocess.PIPE
    with ExitStack() as stack:
        jobs = [
            stack.enter_context(
                subprocess.Popen(command, stdin=pipes, stdout=pipes, text=True, env=variables)
            )
            for variables in (os.environ, baseline_release.environment())
        ]
        compare("a record of 5 peaks", (PRESETS / "ht-tof.toml").read_text(), records(), jobs)
        compare("a record of the demo", scene_file("hadamard").read_text(), of_scene("hadamard"), jobs)
        compare("400 us of air", light, ((air(400, seed), air_mz) for seed in range(RUNS)), jobs)
        compare("450 us of the demo", scene_file("icd").read_text(), of_scene("icd"), jobs)


def services() -> None:
    """Run each release's own benchmark of the services. Both send the same frames."""
    code = "import sys; sys.path[0] = sys.argv[1]; import hadamard; "
    code += f"hadamard.RUN_S = {SERVICES_S}; hadamard.services(persist=False)"
    print("Now:", flush=True)
    subprocess.run([sys.executable, "-c", code, HERE], check=True)
    print(f"{baseline_release.COMMIT}:", flush=True)
    print(baseline_release.run("-c", code, baseline_release.checkout() / "benchmarks"), end="")


if __name__ == "__main__":
    for part in (files, services):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
