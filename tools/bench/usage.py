"""What processes use, and the shape of a result."""

import time
from pathlib import Path
from typing import NamedTuple


class Figure(NamedTuple):
    """`target` bounds ours / theirs: from above, or from below if `more_is_better`."""

    name: str
    unit: str
    ours: float
    peer: str = ""
    theirs: float | None = None
    target: float | None = None
    more_is_better: bool = False

    @property
    def ratio(self) -> float | None:
        return self.ours / self.theirs if self.theirs else None

    @property
    def met(self) -> bool | None:
        if self.ratio is None or self.target is None:
            return None
        return self.ratio >= self.target if self.more_is_better else self.ratio <= self.target


def cpu_s(pids: list[int]) -> float:
    """From each process's own clock, whose id is made as clock_getcpuclockid(3) makes it."""
    return sum(time.clock_gettime(~pid << 3 | 2) for pid in pids)


def pss_mib(pids: list[int]) -> float:
    rollups = (Path(f"/proc/{pid}/smaps_rollup").read_text() for pid in pids)
    return sum(int(text.split("\nPss:")[1].split()[0]) for text in rollups) / 1024


def idle_usage(pids: list[int], routers: int, seconds: float) -> dict[str, float]:
    began, before = time.monotonic(), cpu_s(pids)
    time.sleep(seconds)
    percent = 100 * (cpu_s(pids) - before) / (time.monotonic() - began)
    return {"idle_percent": percent, "pss_mib": pss_mib(pids) / routers}
