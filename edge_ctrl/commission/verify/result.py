"""What `verify` found, and the record that keeps it."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from edge_ctrl.config.site import Site
from edge_ctrl.problems import InputError
from edge_ctrl.runtime.state.q_signs import MAX_RECORD_BYTES, VERIFY_RECORD
from edge_ctrl.saving import write_output
from edge_ctrl.textfile import read_bytes

Verdict = Literal["passed", "failed", "incomplete"]
_RECORD_VERSION = 1
_CLEARLY_SLOWER = 1.5


@dataclass(slots=True)
class Result:
    """One inverter's. A measurement that was not made is None."""

    name: str
    address: str
    serial: str | None = None
    rated_kw: float | None = None
    q_range_kvar: float | None = None
    tested_at: str = field(default_factory=lambda: datetime.now(UTC).isoformat(timespec="seconds"))
    verdict: Verdict = "passed"
    reasons: list[str] = field(default_factory=list)
    """Why it did not pass."""
    notes: list[str] = field(default_factory=list)
    p_gain: float | None = None
    """The measured step over the commanded one, like the next."""
    q_gain: float | None = None
    q_raises_voltage: bool | None = None
    q_setpoint_sign: Literal[1, -1] | None = None
    """With the next, only for a make that documents none, and only if it passed. 1 counts injection."""
    q_reading_sign: Literal[1, -1] | None = None
    response_time_s: float | None = None
    reverted_after_s: float | None = None

    def fail(self, reason: str) -> None:
        self.verdict = "failed"
        self.reasons.append(reason)

    def leave_open(self, reason: str) -> None:
        if self.verdict == "passed":
            self.verdict = "incomplete"
        self.reasons.append(reason)


class _Record(BaseModel):
    version: Literal[1]
    inverters: list[Result]


def record_path(site: Site) -> Path | None:
    return site.state_dir / VERIFY_RECORD if site.state_dir else None


def load_record(site: Site) -> list[Result]:
    """The latest results of the inverters that the site still has. A damaged record counts as none."""
    if (path := record_path(site)) is None:
        return []
    try:
        record = _Record.model_validate_json(read_bytes(path, max_bytes=MAX_RECORD_BYTES))
    except (InputError, ValidationError):
        return []
    present = {(inverter.name, inverter.address()) for inverter in site.inverters}
    return [result for result in record.inverters if (result.name, result.address) in present]


def known_ratings(record: Sequence[Result]) -> dict[str, tuple[float, float]]:
    """By name, each inverter's kW and kvar."""
    return {each.name: (each.rated_kw, each.q_range_kvar or 0.0) for each in record if each.rated_kw}


def save_record(site: Site, results: Sequence[Result]) -> None:
    """Earlier results of the other inverters stay."""
    path = record_path(site)
    assert path is not None
    latest = {result.name: asdict(result) for result in (*load_record(site), *results)}
    inverters = [latest[inverter.name] for inverter in site.inverters if inverter.name in latest]
    write_output(path, json.dumps({"version": _RECORD_VERSION, "inverters": inverters}, indent=2) + "\n")


def measured_response_time_s(results: Sequence[Result]) -> float | None:
    """That of the slowest inverter, which is the one that the loop has to wait for."""
    return max((result.response_time_s for result in results if result.response_time_s), default=None)


def in_use(site: Site, results: Sequence[Result]) -> list[Result]:
    commanded = {each.name for each in site.inverters if each.mode != "shadow"}
    return [each for each in results if each.name in commanded]


def slow_response_warnings(site: Site, results: Sequence[Result]) -> list[str]:
    measured_s, given_s = measured_response_time_s(in_use(site, results)) or 0.0, site.control.response_time_s
    if measured_s <= _CLEARLY_SLOWER * given_s:
        return []
    return [
        f"`verify` measured {measured_s:.3g} s, but response_time_s is {given_s:g}. Until it is raised, the "
        "loop may ring, and the margin and the times worked out for the file as it stands are too good."
    ]


def safe_response_time_s(site: Site) -> float:
    """The site file's, unless `verify` measured a longer one."""
    return max(site.control.response_time_s, measured_response_time_s(load_record(site)) or 0.0)
