"""The `mcq` command, which on leaving writes its peak memory in MiB to MCQ_PEAK_FILE."""

import os
import re
import resource
from pathlib import Path

from mcq.cli import main


def peak_mib() -> float:
    status = Path("/proc/self/status")
    # On Linux, ru_maxrss starts from the parent's peak; VmHWM does not. On macOS it is in bytes.
    if status.exists() and (found := re.search(r"VmHWM:\s*(\d+)", status.read_text())):
        return int(found[1]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


if __name__ == "__main__":
    try:
        main()
    finally:
        Path(os.environ["MCQ_PEAK_FILE"]).write_text(str(peak_mib()))
