"""An inverter or a meter behind an MQTT broker."""

import asyncio
import contextlib
import math
from dataclasses import asdict, replace

from device_drivers.contract import (
    Description,
    Device,
    DeviceError,
    DeviceRefusedError,
    InForce,
    Lease,
    OperatingState,
    Ratings,
    Reading,
    Setpoint,
)
from device_drivers.derating import derated_from_kw
from device_drivers.mqtt.commands import control_of, messages_for, q_rating_kvar
from device_drivers.mqtt.inbox import Inbox
from device_drivers.mqtt.layout import P_VARIABLES, Q_VARIABLES, TopicLayout
from device_drivers.mqtt.link import BrokerLink
from device_drivers.terminals import meter_warnings

_FIRST_SAMPLE_WAIT_S = 2.0
_RATING_TOLERANCE = 1.05
_DUSK_SHARE = 0.01


class MqttDevice:
    def __init__(self, link: BrokerLink, layout: TopicLayout, given: Ratings) -> None:
        self._link = link
        self._layout = layout
        self._given = given
        self._inbox = Inbox(layout)
        self._heard = asyncio.Event()
        self._description: Description | None = None
        self._described_from = Ratings()
        self._login = 0
        self._keepalive_due_s = -math.inf

    def carry_on_from(self, earlier: Device) -> None:
        if isinstance(earlier, MqttDevice):
            self._inbox.limit = earlier._inbox.limit

    async def connect(self) -> Description:
        self._description = None
        self._inbox.forget_states()
        self._heard.clear()
        topics = self._inbox.topics()
        self._link.join(self, self._take, topics)
        await self._link.confirm(topics)
        self._login = self._link.logins
        self._keepalive_due_s = -math.inf
        self._keep_alive()
        # A new sample shows that the device is listening again. Silence is no error: it may publish seldom.
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(min(_FIRST_SAMPLE_WAIT_S, self._link.broker.timeout_s)):
                await self._heard.wait()
        self._require_online()
        self._described_from = self._inbox.ratings
        self._description = self._describe()
        return self._description

    async def read(self) -> Reading:
        self._require_ready()
        if self._link.logins != self._login:
            raise DeviceError(f"broker {self._link.broker}: the connection was lost")
        if self._inbox.ratings != self._described_from:
            raise DeviceError("the device announces new ratings")
        self._keep_alive()
        reading = self._inbox.reading()
        if self._is_reported_asleep(reading):
            now_s = asyncio.get_running_loop().time()
            return Reading(now_s, (), state=reading.state, interval_s=reading.interval_s)
        return reading

    async def read_in_force(self) -> InForce:
        rated_kw = self._require_ready().ratings.rated_kw
        limit = self._inbox.limit
        if limit.may_show_ours(asyncio.get_running_loop().time()):
            is_pending = not limit.is_held and self._may_be_limited()
            return InForce(release_is_pending=is_pending, release_is_contradicted=limit.contradicts_release)
        if limit.limit_pct is None and self._layout.waits_for_limit:
            return InForce(p_limit_is_unknown=True, release_is_pending=limit.was_commanded)
        if rated_kw and limit.limit_pct is not None and limit.limit_pct < 100:
            return InForce(p_limit_kw=rated_kw * limit.limit_pct / 100)
        return InForce()

    async def command(self, setpoint: Setpoint, lease: Lease, previous: Setpoint) -> None:
        description = self._require_ready()
        for name, value, control in (
            ("p_limit_kw", setpoint.p_limit_kw, description.p_control),
            ("q_kvar", setpoint.q_kvar, description.q_control),
        ):
            if value is not None and control is None:
                raise ValueError(f"this device takes no {name}")
        messages = messages_for(self._layout, description.ratings, setpoint, lease, previous)
        if setpoint.p_limit_kw is not None:
            self._inbox.limit.note_limit_sent(100 * setpoint.p_limit_kw / (description.ratings.rated_kw or 1))
        elif previous.p_limit_kw is not None:
            self._inbox.limit.note_release_sent(asyncio.get_running_loop().time())
        for message in messages:
            self._link.send(message.topic, message.payload.encode())
        if messages:
            await self._link.confirm()

    async def set_local_curve(self, *, on: bool) -> None:
        raise DeviceRefusedError("a Volt-VAR curve cannot be switched over MQTT")

    async def close(self) -> None:
        self._description = None
        await self._link.leave(self)

    def _take(self, topic: str, payload: bytes, retained: bool) -> None:
        before_s = self._inbox.sampled_at_s
        self._inbox.take(topic, payload, retained=retained, now_s=asyncio.get_running_loop().time())
        if self._inbox.sampled_at_s > before_s or self._inbox.is_offline():
            self._heard.set()
        power = self._layout.values.get("p_kw")
        if self._layout.waits_for_limit and power and power.topic == topic and not retained:
            self._note_output()

    def _is_reported_asleep(self, reading: Reading) -> bool:
        """A gateway has no samples of a sleeping inverter, but its word holds until its last will comes.

        It says the same of one that it cannot reach, so the output must have ended first.
        """
        if reading.state is not OperatingState.ASLEEP or not self._layout.offline or reading.p_kw is None:
            return False
        return reading.p_kw <= _DUSK_SHARE * (self._given.rated_kw or 0)

    def _note_output(self) -> None:
        if self._given.rated_kw and (p_kw := self._inbox.reading().p_kw) is not None:
            self._inbox.limit.note_output(100 * p_kw / self._given.rated_kw, self._inbox.sampled_at_s)

    def _may_be_limited(self) -> bool:
        if (limit_pct := self._inbox.limit.limit_pct) is not None:
            return limit_pct < 100
        # A device that has not been heard from may not have heard the release either.
        return self._layout.waits_for_limit or self._inbox.sampled_at_s == -math.inf

    def _require_online(self) -> None:
        self._link.require_connection()
        if self._inbox.is_offline():
            raise DeviceError("the broker reports the device as offline")

    def _require_ready(self) -> Description:
        if self._description is None:
            raise DeviceError("not connected")
        self._require_online()
        return self._description

    def _keep_alive(self) -> None:
        now_s = asyncio.get_running_loop().time()
        if (message := self._layout.keepalive) and now_s >= self._keepalive_due_s:
            self._link.send(message.topic, message.payload.encode())
            self._keepalive_due_s = now_s + self._layout.keepalive_every_s

    def _describe(self) -> Description:
        layout = self._layout
        ratings, warnings = _reconciled(self._given, self._inbox.ratings)
        if rated_kw := ratings.rated_kw:
            floor_kw = max(ratings.p_floor_kw or 0, layout.p_floor_kw, rated_kw * layout.p_floor_pct / 100)
            ratings = replace(ratings, p_floor_kw=min(floor_kw, rated_kw) or None)
        if self._inbox.sampled_at_s == -math.inf:
            warnings.append(f"No sample has arrived on {layout.voltages()[0].topic} yet.")
        return Description(
            ratings,
            p_control=control_of(layout, P_VARIABLES, rated_kw),
            q_control=control_of(layout, Q_VARIABLES, q_rating_kvar(ratings)),
            profile=layout.name,
            warnings=(*warnings, *meter_warnings(self._inbox.reading())),
            positive=layout.positive,
            is_behind_broker=True,
            derated_from_kw=derated_from_kw(self._inbox.ratings, self._given),
        )


def _reconciled(given: Ratings, announced: Ratings) -> tuple[Ratings, list[str]]:
    """Where both name a rating the lower holds, so that no message can widen the site's limits."""
    ratings, warnings = asdict(given), []
    for name, value in asdict(announced).items():
        if value is None or (name == "rated_kva" and value == 0):
            continue
        if ratings[name] is not None and ratings[name] > value * _RATING_TOLERANCE:
            warnings.append(f"The device announces {name} = {value:g}, below the {ratings[name]:g} given.")
        ratings[name] = value if ratings[name] is None else min(ratings[name], value)
    return Ratings(**ratings), warnings
