"""Joins the ratings that a device reports with those given for it."""

from collections.abc import Sequence
from dataclasses import replace

from device_drivers import derating
from device_drivers.contract import SUSPICIOUS_SHARE, Control, Ratings, bears_out
from device_drivers.modbus.commands.control_point import ControlPoint
from device_drivers.profiles import QBase

_IMPOSSIBLE_OVERLOAD = 1.5
_NAMES = {
    "rated_kw": ("rated power", "kW"),
    "rated_kva": ("apparent power", "kVA"),
    "q_inject_kvar": ("reactive injection", "kvar"),
    "q_absorb_kvar": ("reactive absorption", "kvar"),
}


class RatingCheck:
    """Catches a power rating that reads too low. Percentages of it would be too large, and pass the caps.

    It outlives discoveries. A rating that reads too high only makes the percentages too small.
    """

    def __init__(self) -> None:
        self._borne_out_kw: float | None = None
        """The latest rating of which the output has reached a fair share."""
        self.recalled_kw = 0.0
        """That of an earlier run. It can refute a rating, but vouches for none: a restart is a fresh look."""

    def believe(
        self, own: Ratings, nameplate_kw: float | None, p_kw: float | None, q_max_kvar: float | None = None
    ) -> tuple[Ratings, str | None]:
        """The ratings to use, and a warning if they are not `own`.

        `p_kw` is the output, and `q_max_kvar` is the site file's.
        `nameplate_kw` may exceed the rating, where that is a set maximum.
        """
        rated_kw, earlier_kw = own.rated_kw, self._borne_out_kw
        if not rated_kw:
            return own, None
        if earlier_kw is None and rated_kw < SUSPICIOUS_SHARE * self.recalled_kw:
            earlier_kw = self.recalled_kw
        possible_kw = _IMPOSSIBLE_OVERLOAD * max(rated_kw, nameplate_kw or 0)
        if (p_kw or 0) > possible_kw:
            cause = "produces far more"
        elif (q_max_kvar or 0) > possible_kw:
            cause = "is given a q_max_kvar of far more"
        elif earlier_kw and rated_kw < SUSPICIOUS_SHARE * earlier_kw:
            cause = "has produced far more"
        else:
            if bears_out(p_kw, rated_kw):
                self._borne_out_kw = rated_kw
            return own, None
        return replace(own, rated_kw=earlier_kw), (
            f"The device {cause} than the {rated_kw:g} kW that it reports as its rating, which is ignored. "
            "If it persists, give rated_kw and set quirks.trust_ratings = false."
        )


def overload_warning(stated: Ratings, p_kw: float | None) -> str | None:
    """For an output far above both the kW and the kVA rating, which bear each other out."""
    if not stated.rated_kw or (p_kw or 0) <= _IMPOSSIBLE_OVERLOAD * max(
        stated.rated_kw, stated.rated_kva or 0
    ):
        return None
    return (
        f"The device produces far more than the {stated.rated_kw:g} kW that it reports as its rating. Either "
        "its output or its whole nameplate has a wrong scale. The rating is used, as its kVA agree. "
        "If the rating is wrong, give rated_kw and set quirks.trust_ratings = false."
    )


def kva_agrees(stated: Ratings) -> bool:
    return 0 < (stated.rated_kva or 0) <= _IMPOSSIBLE_OVERLOAD * (stated.rated_kw or 0)


def complete(own: Ratings, other: Ratings) -> Ratings:
    """`own`, with its gaps filled from `other`. This is what percentages refer to."""
    return Ratings(**{name: getattr(own, name) or getattr(other, name) for name in _NAMES})


def percentage_bases(believed: Ratings, given: Ratings, stated: Ratings) -> tuple[Ratings, bool]:
    """Return what percentages refer to, and whether that rests on a stated rating that is not believed."""
    bases = complete(believed, given)
    return complete(bases, stated), bool(stated.rated_kw and not bases.rated_kw)


def with_power_of(bases: Ratings, ratings: Ratings, p_floor_pct: float) -> Ratings:
    """`ratings`, with the range of power that the percentages of a doubted rating span."""
    floor_kw = (bases.rated_kw or 0.0) * p_floor_pct / 100
    return replace(ratings, rated_kw=bases.rated_kw, p_floor_kw=floor_kw or None)


def merge(own: Ratings, given: Ratings, p_floor_pct: float) -> tuple[Ratings, list[str]]:
    """The smaller of each pair, and a warning for each contradiction."""
    merged: dict[str, float | None] = {}
    warnings = []
    for name, (label, unit) in _NAMES.items():
        reported, wanted = getattr(own, name), getattr(given, name)
        merged[name] = min((value for value in (reported, wanted) if value is not None), default=None)
        if reported is None or wanted is None:
            continue
        both = f"The {label} is given as {wanted:g} {unit}, but the device reports {reported:g} {unit}"
        if wanted > reported * derating.ROUNDING:
            warnings.append(f"{both}, which is used.")
        elif name == "rated_kw" and wanted < reported * SUSPICIOUS_SHARE:
            warnings.append(
                f"{both}, which percentages refer to. If it is wrong, set quirks.trust_ratings = false."
            )
    # A floor that is too low may shut the inverter down, so of two ratings it follows the larger.
    base_kw = max(own.rated_kw or 0.0, given.rated_kw or 0.0)
    floor_kw = min(max(base_kw * p_floor_pct / 100, given.p_floor_kw or 0.0), merged["rated_kw"] or 0.0)
    return Ratings(**merged, p_floor_kw=floor_kw or None), warnings


def derated_from_kw(own: Ratings, given: Ratings) -> float | None:
    """A suspiciously small power is no cap, since percentages of the device's may then be far off."""
    return derating.derated_from_kw(own, given, least_share=SUSPICIOUS_SHARE)


def within_reach(
    ratings: Ratings, p: Sequence[ControlPoint], q: Sequence[ControlPoint]
) -> tuple[Ratings, list[str]]:
    """Narrow the range of Q to what its register can hold, so that nobody counts on more."""
    warnings = []
    if p and ratings.rated_kw and (highest_kw := p[0].reach().high) * derating.ROUNDING < ratings.rated_kw:
        warnings.append(
            f"Its limit register holds at most {highest_kw:.4g} kW, so no limit is looser than that."
        )
    if q:
        low, high = q[0].reach()
        inject, absorb = ratings.q_inject_kvar, ratings.q_absorb_kvar
        narrowed = replace(
            ratings, q_inject_kvar=inject and min(inject, high), q_absorb_kvar=absorb and min(absorb, -low)
        )
        if narrowed != ratings:
            warnings.append(f"Its Q register holds only {low:.4g} to {high:.4g} kvar, so no more is asked.")
        ratings = narrowed
    return ratings, warnings


def bases_of(base: QBase, ratings: Ratings) -> tuple[float | None, float | None]:
    """The kW or kvar at 100 and at -100. Plain watts or vars count as percentages of 0.1 kW or kvar."""
    inject, absorb = ratings.q_inject_kvar, ratings.q_absorb_kvar
    q_rating = (inject or absorb, absorb or inject)
    return {
        "var": (0.1, 0.1),
        "w_max": (ratings.rated_kw, ratings.rated_kw),
        "va_max": (ratings.rated_kva, ratings.rated_kva),
        "var_max": q_rating,
        # The rating is the most that can be available, so the device gives at most what is asked.
        "var_available": q_rating,
    }[base]


def missing_ratings(ratings: Ratings, q_control: Control | None, *, has_p: bool, has_q: bool) -> list[str]:
    """Warnings for controls that exist, but cannot be used for want of a rating."""
    warnings = []
    if has_p and ratings.rated_kw is None:
        warnings.append("The device reports no rated power, so it cannot be limited. Give rated_kw.")
    if has_q and q_control is None:
        keys = "q_max_kvar" if ratings.q_inject_kvar is None else "rated_kw and rated_kva"
        warnings.append(f"Reactive power cannot be commanded without its rating. Give {keys}.")
    return warnings
