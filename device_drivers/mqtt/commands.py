"""Turns a setpoint into the messages that a layout names."""

import math
from string import Template

from device_drivers.contract import Control, Lease, Ratings, Setpoint
from device_drivers.mqtt.layout import LEASE_VARIABLE, P_VARIABLES, Q_VARIABLES, Message, TopicLayout

_WATT_KW = 0.001
_ROUNDING_KW = 1e-9


def control_of(layout: TopicLayout, variables: frozenset[str], rating: float | None) -> Control | None:
    """How the layout commands the quantity that `variables` spell, if it does."""
    named = [command.variables() for command in layout.commands if command.variables() & variables]
    if not named or not rating:
        return None
    in_percent = any(name.endswith("_pct") for names in named for name in names & variables)
    return Control(
        has_revert_timer=any(LEASE_VARIABLE in names for names in named),
        resolution=rating / 1000 if in_percent else _WATT_KW,
    )


def q_rating_kvar(ratings: Ratings) -> float:
    return max(ratings.q_inject_kvar or 0, ratings.q_absorb_kvar or 0)


def messages_for(
    layout: TopicLayout, ratings: Ratings, setpoint: Setpoint, lease: Lease, previous: Setpoint
) -> list[Message]:
    _check(ratings, setpoint, lease)
    values = _spelled(ratings, setpoint, lease)
    wanted, held = _variables_of(setpoint), _variables_of(previous)
    messages = []
    for command in layout.commands:
        variables = command.variables()
        if command.release is not None and variables & held and not variables & wanted:
            messages.append(command.release)
        elif variables & (wanted | held):
            payload = Template(command.template.payload).substitute(values)
            messages.append(Message(command.template.topic, payload))
    return messages


def _variables_of(setpoint: Setpoint) -> frozenset[str]:
    nothing: frozenset[str] = frozenset()
    return (nothing if setpoint.p_limit_kw is None else P_VARIABLES) | (
        nothing if setpoint.q_kvar is None else Q_VARIABLES
    )


def _check(ratings: Ratings, setpoint: Setpoint, lease: Lease) -> None:
    for name, value, low, high in (
        ("p_limit_kw", setpoint.p_limit_kw, 0, ratings.rated_kw or 0),
        ("q_kvar", setpoint.q_kvar, -(ratings.q_absorb_kvar or 0), ratings.q_inject_kvar or 0),
    ):
        if value is not None and not low - _ROUNDING_KW <= value <= high + _ROUNDING_KW:
            raise ValueError(f"{name} is {value}, outside {low} to {high}")
    if not 0 < lease.duration_s < math.inf:
        raise ValueError(f"a lease cannot last {lease.duration_s} s")


def _spelled(ratings: Ratings, setpoint: Setpoint, lease: Lease) -> dict[str, str]:
    values = dict.fromkeys(P_VARIABLES | Q_VARIABLES, "null")
    values[LEASE_VARIABLE] = _decimal(lease.duration_s, 3)
    if setpoint.p_limit_kw is not None and ratings.rated_kw:
        p_kw = max(setpoint.p_limit_kw, ratings.p_floor_kw or 0)
        values["p_limit_kw"], values["p_limit_w"] = _decimal(p_kw, 3), _decimal(1000 * p_kw, 0)
        values["p_limit_pct"] = _decimal(100 * p_kw / ratings.rated_kw, 1)
    if (q_kvar := setpoint.q_kvar) is not None and (rating_kvar := q_rating_kvar(ratings)):
        values["q_kvar"], values["q_var"] = _decimal(q_kvar, 3), _decimal(1000 * q_kvar, 0)
        values["q_pct"] = _decimal(100 * q_kvar / rating_kvar, 1)
    return values


def _decimal(value: float, places: int) -> str:
    """Cut towards zero, so that rounding never passes a rating, and without an exponent."""
    steps = math.trunc(round(value * 10**places, 6))
    text = f"{steps / 10**places:.{places}f}"
    return text.rstrip("0").rstrip(".") if places else text
