"""The limits at a meter, which a site file and a scenario share."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

from pydantic import Field

from edge_ctrl.config.section import Section

LIMIT_RESPONSE_S = 15.0
"""How long the export rules of Britain and Australia let a limit be exceeded."""
LIMIT_KEYS = ("export_max_kw", "import_max_kw", "current_max_a")


class MeterLimits(Section):
    export_max_kw: float | None = Field(None, ge=0, le=1e7)
    import_max_kw: float | None = Field(None, ge=0, le=1e7)
    current_max_a: float | None = Field(None, gt=0, le=1e6)
    connection_point: bool | None = None
    """Whether export orders are held at this meter. `export_meter_among` gives the default."""

    @property
    def limits(self) -> dict[str, float]:
        return {key: value for key in LIMIT_KEYS if (value := getattr(self, key)) is not None}

    @property
    def has_limit(self) -> bool:
        return (self.export_max_kw, self.import_max_kw, self.current_max_a) != (None, None, None)


class LimitedMeter(NamedTuple):
    """What the controller needs to know of a meter whose flows it watches."""

    name: str
    v_nominal_v: float
    limits: MeterLimits
    takes_orders: bool = False


_Meter = TypeVar("_Meter", bound=MeterLimits)


def export_meter_among(meters: Sequence[_Meter]) -> _Meter | None:
    """The one marked as the connection point, or else the first with a limit, or else the only one."""
    allowed = [meter for meter in meters if meter.connection_point is not False]
    marked = [meter for meter in allowed if meter.connection_point]
    exporting = [meter for meter in allowed if meter.export_max_kw is not None]
    limited = [meter for meter in allowed if meter.has_limit]
    return next(iter(marked or exporting or limited or (allowed if len(meters) == 1 else [])), None)
