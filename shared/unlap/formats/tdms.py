"""A waveform in an NI TDMS file, by way of npTDMS."""

from pathlib import Path

import numpy as np

from unlap.formats.options import ReadOptions
from unlap.model.errors import InputError
from unlap.model.spectrum import MAX_BINS, Spectrum

SIGNATURE = b"TDSm"


def read_tdms(path: Path, options: ReadOptions) -> Spectrum:
    """`channel` is a name, or a number counted from 1 among those that hold samples.

    By default, the first.
    """
    from nptdms import TdmsFile

    try:
        with path.open("rb") as stream, TdmsFile.open(stream) as file:
            channels = [
                one
                for group in file.groups()
                for one in group.channels()
                if len(one) and one.dtype.kind in "iuf"
            ]
            names = [" ".join(one.name.split()) for one in channels]
            wanted = " ".join(str(options.channel or 1).split())
            at = (
                names.index(wanted)
                if options.channel and wanted in names
                else int(wanted) - 1
                if wanted.isdecimal()
                else -1
            )
            if not 0 <= at < len(channels):
                raise InputError(f"{path}: has no channel {wanted!r} with samples, but {names}")
            if len(channels[at]) > MAX_BINS:
                raise InputError(f"{path}: {names[at]!r} has more samples than the limit of {MAX_BINS}")
            values, properties = np.asarray(channels[at][:], float), channels[at].properties
            step_ns = options.bin_ns or float(properties.get("wf_increment", 0)) * 1e9
            start_us = float(properties.get("wf_start_offset", 0)) * 1e6
            cut = file.file_status.incomplete_final_segment
    except InputError:
        raise
    except Exception as error:  # npTDMS raises bare Exceptions, among others
        raise InputError(f"{path}: is a damaged TDMS file: {str(error)[:120]}") from None
    if not step_ns:
        raise InputError(f"{path}: {names[at]!r} states no step of time; give it as --bin-ns")
    notes = [f"{path}: is cut short, and was read as far as it is whole"] * cut
    if len(names) > 1 and options.channel is None:
        notes.append(f"{path}: {names[at]!r} was read; choose with --channel among {names}")
    return Spectrum(start_us, step_ns, values, "intensity", "tdms", tuple(notes))
