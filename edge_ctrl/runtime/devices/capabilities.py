"""Which quantities of an inverter we may command."""

from dataclasses import asdict, replace

from device_drivers.contract import Control, Description
from edge_ctrl.config.devices import InverterConfig
from edge_ctrl.control.fleet import Ability


def ability_of(config: InverterConfig, description: Description, *, may_p: bool, may_q: bool) -> Ability:
    """`may_p` and `may_q` say if the site allows it: it does not during a release, for example."""
    controls_p = may_p and _is_usable(description.p_control, config)
    controls_q = may_q and _is_usable(description.q_control, config)
    # A setpoint that may live in flash is changed only when a limit calls for it.
    may_probe = not any(
        each and each.changes_per_hour for each in (description.p_control, description.q_control)
    )
    return Ability(
        **asdict(description.ratings),
        controls_p=controls_p,
        controls_q=controls_q,
        may_probe=may_probe,
        derated_from_kw=description.derated_from_kw,
        p_step_kw=description.p_control.resolution if description.p_control else 0.0,
    )


def trusting_doubted_rating(
    config: InverterConfig, description: Description, *, has_q_fallback: bool
) -> Description:
    """For a fixed fallback: a share of a doubted rating is the same share of the true one.

    The doubt stays if the site file caps the power in kW, which a share of a wrong rating could pass. It
    stays too if the fallback has a Q, which cannot be sent, because commanding P alone would undo the Q
    that the inverter has stored.
    """
    ratings, p, q = description.doubted_ratings, description.p_control, description.q_control
    if not (ratings and ratings.rated_kw and p) or p.hindrance or (has_q_fallback and q and not q.hindrance):
        return description
    if config.p_max_kw or config.fallback_p_kw:
        return description
    return replace(description, ratings=ratings, p_control=replace(p, can_only_release=False))


def obstacle(config: InverterConfig, description: Description) -> str | None:
    """Say why an inverter cannot be used as the site file expects, and how to mend that. None if it can."""
    offered = {"P": description.p_control, "Q": description.q_control}
    if description.p_control and description.p_control.hindrance:
        return f"takes no limit, because {description.p_control.hindrance}"
    untimed = [name for name, control in offered.items() if control and not control.has_revert_timer]
    if untimed and not config.allow_no_revert:
        return (
            f"has no revert timer for {' or '.join(untimed)}, so that is not commanded. "
            "Set allow_no_revert = true to accept that a command outlives the controller"
        )
    if not any(offered.values()):
        return "offers no control of P or Q, so it is only read"
    if description.doubted_ratings:
        return "gives more than its rating, so at most its power is limited. Set rated_kw"
    if not description.ratings.rated_kw:
        return "gives no power rating, so it is only read. Set rated_kw"
    return None


def _is_usable(control: Control | None, config: InverterConfig) -> bool:
    if control is None or control.can_only_release:
        return False
    return control.has_revert_timer or config.allow_no_revert
