"""Compiles every kernel ahead of its first use, for the build of a wheel and for `unlap compile`.

A kernel is compiled for the types that it is called with, so each method is run once on a small simulated
case. `python -m unlap.precompile FOLDER` puts the machine code into FOLDER.
"""

import sys
from collections.abc import Callable
from concurrent.futures import as_completed
from pathlib import Path

import numpy as np
from loky import ProcessPoolExecutor, cpu_count

from unlap.calibration.first_light.learn import first_light
from unlap.config.instrument import Instrument
from unlap.datasets.examples import example_cycle, example_identification, example_result
from unlap.decoding.acquisition import decode
from unlap.decoding.icd.convolve import convolve_trace
from unlap.decoding.icd.fit import fit_trace
from unlap.formats.instrument_file import load_instrument
from unlap.laps.assign import assign
from unlap.model.errors import UnlapError
from unlap.model.kernels import store
from unlap.model.kernels.dispatch import file_prefix
from unlap.model.kernels.lazy import Kernel
from unlap.model.spectrum import Acquisition, Spectrum
from unlap.peaks.find import fit_spectrum
from unlap.simulate.samples import simulate_spectra
from unlap.simulate.scenes import scene_file, simulate_cycle


def _decoded(scene: str) -> tuple[list[Acquisition], Instrument]:
    instrument = load_instrument(scene_file(scene))
    cycle = simulate_cycle(scene, instrument, 0, np.random.default_rng(0))
    return [Acquisition(item.condition, decode(item, instrument)[1]) for item in cycle], instrument


def _peaks() -> None:
    """Find the peaks of counts, and those of a digitizer's waveform."""
    _decoded("direct")
    bins = np.arange(4000)
    pulses = sum(np.exp(-0.5 * ((bins - at) / 4) ** 2) for at in (900, 2000, 2011))
    fit_spectrum(Spectrum(0.0, 1.0, np.random.default_rng(0).normal(-0.1 * pulses, 1e-3), "volts"))


def _laps() -> None:
    example_result()


def _first_light() -> None:
    first_light(example_cycle(), ["N+", "O+", "H2O+", "O2+", "Ar+", "CO2+"])


def _isobars() -> None:
    example_identification()


def _scenes() -> None:
    for scene in ("direct", "mrtof", "hadamard"):
        assign(*_decoded(scene))


def _traces() -> None:
    instrument = load_instrument("multum-icd")
    trace = simulate_spectra(instrument, {"N2+": 300, "O2+": 100}, pickup=True)[-1].data
    assert isinstance(trace, Spectrum)
    fit_trace(trace, instrument)
    convolve_trace(trace, instrument)


METHODS: dict[str, Callable[[], None]] = {
    "finding peaks": _peaks,
    "assigning laps": _laps,
    "pick-up traces": _traces,
    "first calibrations": _first_light,
    "naming isobars": _isobars,
    "Hadamard records and whole cycles": _scenes,
}
"""Together these call every kernel. The slowest come first, so that all cores end at about the same time."""


def imported_kernels() -> set[Kernel]:
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("unlap.")]
    return {value for module in modules for value in vars(module).values() if isinstance(value, Kernel)}


def _run(method: str) -> set[str]:
    METHODS[method]()
    return {name for kernel in imported_kernels() for name in store.names(file_prefix(kernel))}


def compile_all(report: Callable[[str], None] = lambda method: None) -> set[str]:
    """Compile on all cores whatever is not yet stored, and return the names of the kernels' files."""
    if store.cache_folder() is None:
        raise UnlapError("there is no folder to keep compiled code in; name one in NUMBA_CACHE_DIR")
    names: set[str] = set()
    with ProcessPoolExecutor(min(cpu_count(), len(METHODS)), env={"OPENBLAS_NUM_THREADS": "1"}) as pool:
        jobs = {pool.submit(_run, method): method for method in METHODS}
        for job in as_completed(jobs):
            names |= job.result()
            report(jobs[job])
    return names


def install(names: set[str], folder: Path) -> None:
    """Make `folder` hold these files and no others."""
    folder.mkdir(exist_ok=True)
    for name in names:
        if content := store.read(name):
            store.write(folder, name, content)
    for path in folder.glob("[!.]*"):
        if path.name not in names:
            path.unlink(missing_ok=True)


if __name__ == "__main__":
    from unlap import precompile  # the workers find its functions by this name

    install(precompile.compile_all(), Path(sys.argv[1]))
