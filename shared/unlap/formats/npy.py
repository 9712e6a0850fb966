"""A NumPy array (.npy): samples alone, or times and samples as two columns or two rows."""

from pathlib import Path

import numpy as np

from unlap.formats.grid import Axis, spectrum_on_grid
from unlap.formats.options import ReadOptions
from unlap.model.errors import InputError
from unlap.model.spectrum import MAX_BINS, Spectrum

SIGNATURE = b"\x93NUMPY"


def read_npy(path: Path, options: ReadOptions) -> Spectrum:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except Exception as error:  # its header is a Python literal, which can fail in many ways
        raise InputError(f"{path}: is not a whole array of numbers: {str(error)[:120]}") from None
    paired = array.ndim == 2 and 2 in array.shape
    if array.dtype.kind not in "iuf" or not (paired or array.ndim == 1) or not 1 < array.size <= 2 * MAX_BINS:
        raise InputError(
            f"{path}: holds {array.dtype} of shape {array.shape}, not samples or times and samples"
        )
    if not paired:
        if options.bin_ns is None:
            raise InputError(f"{path}: has samples but no times; give their step as --bin-ns")
        return Spectrum(0.0, options.bin_ns, np.array(array, float), "intensity", "npy")
    times, values = np.array(array.T if array.shape[1] == 2 else array, float)
    if not np.isfinite(times).all():
        raise InputError(f"{path}, row {np.argmin(np.isfinite(times)) + 1}: the time is not a number")
    axis = Axis(str(path), lambda row: f"row {row + 1}", options.time_unit)
    return spectrum_on_grid(axis, times, values, "intensity", "npy", [])
