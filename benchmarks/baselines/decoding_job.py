"""Decodes the files that standard input names, with whichever release is on the path, and times each."""

import json
import sys
import time

import numpy as np

import unlap

for line in sys.stdin:
    instrument_file, values_file, bin_ns = json.loads(line)
    instrument, values = unlap.load_instrument(instrument_file), np.load(values_file)
    began = time.process_time()
    if instrument.icd:
        found = [
            ion.mz for ion in unlap.fit_trace(unlap.Spectrum(0, bin_ns, values, "volts"), instrument).ions
        ]
    else:
        found = unlap.decode_hadamard(unlap.Spectrum(0, bin_ns, values), instrument).peaks.tof_us.tolist()
    print(json.dumps([time.process_time() - began, found]), flush=True)
