"""How SunSpec devices differ: in what the specification leaves open, and in where they depart from it."""

import math
from dataclasses import dataclass, field, replace
from typing import Literal, TypeVar

from simulators.modbus.bank import Rules
from simulators.sunspec.models import VENDOR_MODEL

Chain = Literal[
    "whole", "lone_zero", "no_end", "short_common", "wrong_length", "unreadable_model", "with_meter"
]
QMode = Literal["of_watts", "of_vars", "of_available", "of_va", "vars"]
_ALL_Q_MODES: tuple[QMode, ...] = ("of_vars", "of_watts", "of_available", "of_va", "vars")
_T = TypeVar("_T")


@dataclass(frozen=True, slots=True)
class Make:
    models: tuple[int, ...]
    """After model 1. Here 103, 113, 203 and 213 stand for the model that suits `phases`."""
    manufacturer: str = "edge-ctrl"
    model: str = "Simulated inverter"
    unit: int = 1
    base_address: int = 40000
    phases: int = 3
    percent_scale_factor: int = -2
    volt_scale_factor: int = -2
    nameplate_over_setting: float = 1.0
    q_modes: tuple[QMode, ...] = _ALL_Q_MODES
    """The first is the factory setting."""
    revert_timer: bool = True
    reports_available_power: bool = False
    reports_line_to_line: bool = True

    chain: Chain = "whole"
    rules: Rules = field(default_factory=Rules)
    answers_any_id: bool = False
    one_connection: bool = False
    zeros_at_night: bool = False
    zeros_show_a_fault: bool = False
    negative_rating_at_night: bool = False
    positive_q4_rating: bool = False
    applies_only_on_enable: bool = False
    any_request_restarts_timer: bool = False
    settings_in_flash: bool = False
    has_sma_map: bool = False
    """Model 123 is then a view of SMA's own map, which answers at a second unit id."""
    read_back: Literal["true", "misleading", "refused"] = "true"
    factory_limit_pct: float = 100.0
    limit_is_always_enabled: bool = False
    factory_revert_s: int = 0
    """If not 0, it also comes back soon after a revert time of 0 is written."""
    floor_pct: float = 0.0
    restart_s: float = 0.0
    lowest_power_factor: float = 0.0

    @property
    def line_over_phase_volts(self) -> float:
        return (1.0, 2.0, math.sqrt(3))[self.phases - 1]


def inverter_make(kind: str, variant: int) -> Make:
    """Successive variants of one kind differ in layout."""
    if kind == "sunspec":
        kind, variant = ("sunspec_1xx", "sunspec_7xx")[variant % 2], variant // 2
    makers = {
        "sunspec_1xx": _first_family,
        "sunspec_float": _floats,
        "sunspec_7xx": _second_family,
        "sma": _sma,
        "fronius": _fronius,
        "kaco": _kaco,
        "kostal": _kostal,
    }
    return makers[kind](variant)


def meter_make(kind: str, variant: int, *, has_neutral: bool = False) -> Make:
    """Unless it must have a neutral, every fourth of a kind is wired in delta."""
    wye = {"sunspec": 203, "sunspec_float": 213, "sunspec_7xx": 701}[kind]
    is_delta = _nth(variant, False, False, False, True) and wye != 701 and not has_neutral
    return _varied(Make((wye + is_delta,), model="Simulated meter"), variant)


def _nth(variant: int, *choices: _T) -> _T:
    return choices[variant % len(choices)]


def _varied(make: Make, variant: int) -> Make:
    return replace(
        make,
        base_address=_nth(variant, 40000, 40000, 0, 40000, 50000),
        phases=_nth(variant, 3, 1, 3, 3, 2, 3, 3),
        percent_scale_factor=_nth(variant, -2, -1),
        volt_scale_factor=_nth(variant, -2, -2, -1),
        nameplate_over_setting=_nth(variant, 1.0, 1.0, 1.0, 1.0, 1.0, 1.1),
    )


def _first_family(variant: int) -> Make:
    models = _nth(
        variant,
        (103, 120, 121, 122, 123, 126),
        (VENDOR_MODEL, 103, 120, 121, 122, 123, 126),
        (120, 121, 126, 123, VENDOR_MODEL, 122, 103),
    )
    q_modes: tuple[tuple[QMode, ...], ...] = (_ALL_Q_MODES, ("of_vars",), ("of_watts",), _ALL_Q_MODES[1::-1])
    return _varied(Make(models, q_modes=_nth(variant, *q_modes)), variant)


def _floats(variant: int) -> Make:
    make = _first_family(variant)
    return replace(make, models=tuple(113 if model == 103 else model for model in make.models))


def _second_family(variant: int) -> Make:
    models = _nth(
        variant, (701, 702, 704, 705), (VENDOR_MODEL, 701, 702, 704, 705), (705, 704, VENDOR_MODEL, 702, 701)
    )
    q_modes: tuple[tuple[QMode, ...], ...] = (_ALL_Q_MODES, _ALL_Q_MODES[:4], ("vars",), _ALL_Q_MODES[::-1])
    return _varied(Make(models, q_modes=_nth(variant, *q_modes)), variant)


def _sma(variant: int) -> Make:
    return Make(
        (VENDOR_MODEL, 103, 120, 121, 122, 123, 126),
        manufacturer="SMA",
        unit=126,
        volt_scale_factor=-1,
        q_modes=("of_watts",),
        revert_timer=False,
        rules=Rules(reads_whole_points=True, drops_single_writes=True),
        negative_rating_at_night=True,
        positive_q4_rating=True,
        settings_in_flash=True,
        has_sma_map=True,
        read_back="refused" if variant % 2 else "misleading",
    )


def _fronius(variant: int) -> Make:
    return Make(
        (_nth(variant, 113, 103), 120, 121, 122, 123),
        manufacturer="Fronius",
        q_modes=("of_vars",),
        chain="short_common",
        rules=Rules(writes_point_by_point=True),
        zeros_show_a_fault=True,
        applies_only_on_enable=True,
        any_request_restarts_timer=True,
        floor_pct=10.0,
        lowest_power_factor=0.8,
    )


def _kostal(_variant: int) -> Make:
    return Make(
        (103, 113, 120, 121, 123),
        manufacturer="KOSTAL",
        unit=71,
        percent_scale_factor=0,
        volt_scale_factor=-1,
        q_modes=("of_watts",),
        revert_timer=False,
        rules=Rules(refuses_multiple_writes=True),
        limit_is_always_enabled=True,
    )


def _kaco(_variant: int) -> Make:
    return Make(
        (103, 113, 120, 121, 122, 123, 126),
        manufacturer="KACO new energy",
        percent_scale_factor=-1,
        volt_scale_factor=-1,
        q_modes=("of_watts", "of_vars"),
        reports_line_to_line=False,
        answers_any_id=True,
        one_connection=True,
        zeros_at_night=True,
        positive_q4_rating=True,
        factory_limit_pct=110.0,
        factory_revert_s=300,
        floor_pct=0.1,
        restart_s=60.0,
    )
