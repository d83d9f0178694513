"""The inverters' own Volt-VAR and Volt-Watt curves. The defaults are IEEE 1547-2018 Category B's."""

from dataclasses import dataclass

Points = tuple[tuple[float, float], ...]


@dataclass(frozen=True, slots=True)
class Curves:
    """Points are (voltage in p.u., share of the rating), by rising voltage. No points switch a curve off."""

    volt_var: Points = ((0.92, 0.44), (0.98, 0.0), (1.02, 0.0), (1.08, -0.44))
    volt_watt: Points = ((1.06, 1.0), (1.10, 0.2))
    volt_var_response_s: float = 5.0
    """The time that Q takes to make 90 % of a step."""
    volt_watt_response_s: float = 10.0
    """The time that P takes to make 90 % of a step."""
