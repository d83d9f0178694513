"""What a soak measures, and how it judges that."""

from pathlib import Path
from typing import NamedTuple

MIB = 1024 * 1024


class Verdict(NamedTuple):
    gauge: str
    value: float
    limit: float
    basis: str

    @property
    def holds(self):
        return self.value <= self.limit

    def __str__(self):
        mark = "ok" if self.holds else "FAILED"
        return f"{mark:7}{self.gauge:22}{self.value:10.6g} of {self.limit:<10.6g} {self.basis}"


def of_process(pid):
    status = dict(line.split(":", 1) for line in Path(f"/proc/{pid}/status").read_text().splitlines())
    return {
        "resident_mib": int(status["VmRSS"].split()[0]) / 1024,
        "threads": int(status["Threads"]),
        "file_descriptors": len(list(Path(f"/proc/{pid}/fd").iterdir())),
    }


def folder_mib(folder):
    total = 0
    for path in folder.iterdir():
        try:
            total += path.stat().st_size
        except FileNotFoundError:
            continue
    return total / MIB


def judge_growth(samples, allowances):
    """The first third is for warming up. The last may pass the second's peak only by an allowance."""
    third = len(samples) // 3
    for gauge, allowance in allowances.items():
        middle, last = (
            max(each[gauge] for each in part) for part in (samples[third:-third], samples[-third:])
        )
        yield Verdict(
            gauge, last, middle + allowance, f"peak of the last third; the second's was {middle:.6g}"
        )


def most_flash_writes(inverter):
    """Of any one setting, since each wears by itself."""
    return max(inverter.counts.flash_writes_by_point.values(), default=0)
