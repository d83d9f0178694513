"""What one device has published lately, and when that last amounted to a new sample."""

import math
from dataclasses import fields, replace
from itertools import chain

from device_drivers.contract import OperatingState, Ratings, Reading
from device_drivers.mqtt.layout import Flag, Source, TopicLayout
from device_drivers.mqtt.limit_reports import LimitReports
from device_drivers.mqtt.pace import Pace
from device_drivers.mqtt.payloads import ABSENT, decode_readings, number, pick, word
from device_drivers.terminals import live_voltages, with_meter_flows

_RATINGS = tuple(rating.name for rating in fields(Ratings))
_LARGEST_RATING = 1e6
# A value that has missed more samples than this has stopped coming.
_SAMPLES_MISSED = 3
# How long before its `updated` stamp a voltage may arrive and still belong to it.
_STAMP_WINDOW_S = 1.0


class Inbox:
    """Holds one value per source, so that no flood of messages can make it grow."""

    def __init__(self, layout: TopicLayout) -> None:
        self._layout = layout
        self._voltages = layout.voltages()
        self._sources: dict[str, list[Source]] = {}
        for source in chain(layout.phases, *layout.flows(), layout.values.values()):
            self._sources.setdefault(source.topic, []).append(source)
        self._numbers: dict[Source, float | None] = {}
        self._heard_in_sample: dict[str, int] = {}
        self._samples = 0
        self._voltage_at_s = -math.inf
        self._pace = Pace(layout.interval_s)
        self._raised: set[Flag] = set()
        self.limit = LimitReports()
        self._stamp: float | None = None
        self._stamp_at_s = -math.inf
        self.sampled_at_s = -math.inf
        self.ratings = Ratings()
        """Those that the device announces."""

    def topics(self) -> set[str]:
        return {*self._sources, *(flag.source.topic for flag in self._layout.flags())}

    def forget_states(self) -> None:
        """For when messages may have been missed. Retained states come again with the subscription."""
        self._raised.clear()

    def take(self, topic: str, payload: bytes, *, retained: bool, now_s: float) -> None:
        document = decode_readings(payload)
        self._take_states(topic, document, now_s)
        self._take_stamp(topic, document, -math.inf if retained else now_s)
        if not retained:
            self._take_measurements(topic, document, now_s)
        sampled_at_s = self._stamp_at_s if "updated" in self._layout.values else self._voltage_at_s
        if self.sampled_at_s < sampled_at_s <= self._voltage_at_s + _STAMP_WINDOW_S:
            self._pace.note_gap(sampled_at_s - self.sampled_at_s)
            self.sampled_at_s = sampled_at_s

    def is_offline(self) -> bool:
        return not self._raised.isdisjoint(self._layout.offline)

    def reading(self) -> Reading:
        if self.sampled_at_s == -math.inf:
            return Reading(self.sampled_at_s, (), state=self._state(), interval_s=self._pace.interval_s)
        phases = live_voltages(map(self._number, self._layout.phases))
        voltages = tuple(phases.values())
        if not voltages and (v_v := self._value("v_v")) and v_v > 0:
            voltages = (v_v,)
        reading = Reading(
            self.sampled_at_s,
            voltages,
            p_kw=self._value("p_kw"),
            q_kvar=self._value("q_kvar"),
            p_available_kw=self._value("p_available_kw"),
            state=self._state(),
            frequency_hz=self._value("frequency_hz") or None,
            interval_s=self._pace.interval_s,
            phases="".join(phases),
        )
        if phases and any(flows := self._layout.flows()):
            return with_meter_flows(reading, *([self._number(each) for each in flow] for flow in flows))
        if voltages and not phases and (current_a := self._value("current_a")) is not None:
            # One voltage and one current are those of a meter on one phase.
            return with_meter_flows(
                replace(reading, phases="a"), [current_a], [reading.p_kw], [reading.q_kvar]
            )
        return reading

    def _state(self) -> OperatingState:
        if not self._raised.isdisjoint(self._layout.fault):
            return OperatingState.FAULT
        if not self._raised.isdisjoint(self._layout.asleep):
            return OperatingState.ASLEEP
        return OperatingState.RUNNING

    def _value(self, name: str) -> float | None:
        source = self._layout.values.get(name)
        return None if source is None else self._number(source)

    def _number(self, source: Source) -> float | None:
        missed = self._samples - self._heard_in_sample.get(source.topic, 0)
        return self._numbers.get(source) if missed <= _SAMPLES_MISSED else None

    def _take_states(self, topic: str, document: object, now_s: float) -> None:
        for flag in self._layout.flags():
            if flag.source.topic == topic:
                if word(pick(document, flag.source.path)) in flag.words:
                    self._raised.add(flag)
                else:
                    self._raised.discard(flag)
        if (source := self._layout.values.get("p_limit_pct")) and source.topic == topic:
            self.limit.note_report(number(pick(document, source.path), source.scale), now_s)

    def _take_stamp(self, topic: str, document: object, at_s: float) -> None:
        source = self._layout.values.get("updated")
        if source is None or source.topic != topic:
            return
        stamp = number(pick(document, source.path))
        # OpenDTU works its stamp out anew for each message, so a frozen one wavers by a second.
        if stamp is None or (self._stamp is not None and self._stamp - 1 <= stamp <= self._stamp):
            return
        if self._stamp is not None and stamp != 0:
            self._stamp_at_s = max(self._stamp_at_s, at_s)
        self._stamp = stamp

    def _take_measurements(self, topic: str, document: object, now_s: float) -> None:
        found = {source: pick(document, source.path) for source in self._sources.get(topic, ())}
        if voltages := [found[source] for source in self._voltages if source.topic == topic]:
            if all(voltage is ABSENT for voltage in voltages):
                return
            self._voltage_at_s = now_s
            # Phases may have a topic each, and any may fall silent. A sample ends when one comes again.
            if not self._samples or self._heard_in_sample.get(topic) == self._samples:
                self._samples += 1
        self._heard_in_sample[topic] = self._samples
        for source, value in found.items():
            self._numbers[source] = number(value, source.scale)
        self._take_ratings()

    def _take_ratings(self) -> None:
        announced = {
            name: abs(value)
            for name in _RATINGS
            if (value := self._value(name)) is not None and abs(value) <= _LARGEST_RATING
        }
        if announced.get("rated_kw"):
            self.ratings = Ratings(**announced)
