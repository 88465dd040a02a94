"""What the benchmarks share."""

import os
import sys
from pathlib import Path


def data_folder() -> Path:
    """The folder of public and simulated data sets. Without it, the benchmark is skipped."""
    folder = os.environ.get("RSDCM_TEST_DATA")
    if not folder:
        print("Skipped: RSDCM_TEST_DATA is not set.")
        sys.exit(0)
    return Path(folder).resolve()
