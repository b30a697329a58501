"""usage: python -m benchmarks [epoch|files|live|outside]..."""

import sys
import time

from aff_ground.views.formats.terminal import console, table
from benchmarks import epoch, files, live, outside

PARTS = {"epoch": epoch.measure, "files": files.measure, "live": live.measure, "outside": outside.measure}

if __name__ == "__main__":
    missed = False
    for part in sys.argv[1:] or PARTS:
        started_s = time.monotonic()
        figures = list(PARTS[part]())
        rows = [[f.name, f"{f.value:.3g}", f.limit_text, "MISSED" if f.missed else "", f.detail] for f in figures]
        console.print(
            table(["", "measured", "limit", "", ""], rows, f"{part}, in {time.monotonic() - started_s:.0f} s")
        )
        missed |= any(figure.missed for figure in figures)
    sys.exit(missed)
