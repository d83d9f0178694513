"""Posts the raises and clears of alarms to a webhook, in a form that suits a phone service such as ntfy."""

import asyncio
import base64
import json
from collections.abc import Sequence
from http import HTTPStatus

from edge_ctrl.observe.alarms import Event
from edge_ctrl.observe.record import CycleRecord
from edge_ctrl.observe.status.document import event_status
from edge_ctrl.problems import InputError, printable
from edge_ctrl.runtime.control_room.http_post import PostError, load_target, post
from edge_ctrl.runtime.control_room.interface import Service
from edge_ctrl.runtime.control_room.outbox import Outbox

_BETWEEN_POSTS_S = 1.0
_LONGEST_RETRY_S = 60.0
# One failure may be a hiccup, and its retry comes within seconds.
_FAILURES_BEFORE_ALARM = 3
# ntfy turns a message of over 4 KiB into an attachment.
_LINES_SHOWN, _LONGEST_LINE_BYTES = 10, 360
_PRIORITIES = {"info": "2", "warning": "3", "critical": "5"}
_NO_TOKEN = (
    ". No token was sent, because token_credential needs CREDENTIALS_DIRECTORY, "
    "which systemd sets for LoadCredential="
)
_REFUSES_THIS_MESSAGE = (
    HTTPStatus.BAD_REQUEST,
    HTTPStatus.REQUEST_ENTITY_TOO_LARGE,
    HTTPStatus.UNPROCESSABLE_ENTITY,
)


class Webhook:
    takes_orders = False

    def __init__(self, record: CycleRecord, service: Service) -> None:
        config = record.site.control_room.webhook
        assert config
        self._config, self._alarms, self._outbox = config, service.alarms, Outbox(config.min_severity)
        self._site_path, self._site_name = service.site_path, ""
        self._failures = 0
        self._add_standing_alarms(record)

    def observe(self, record: CycleRecord) -> None:
        self._site_name = record.site.title(self._site_path)
        if (config := record.site.control_room.webhook) and config != self._config:
            self._config, self._failures = config, 0
            # If the new settings fail too, the alarm has to give their cause.
            self._alarms.clear("webhook", "the webhook has new settings, which are tried now")
            self._outbox.start_afresh(config.min_severity)
            self._add_standing_alarms(record)
        self._outbox.add(event for event in record.events if event.kind != "webhook")

    def _add_standing_alarms(self, record: CycleRecord) -> None:
        """A webhook that a reload adds or corrects has not heard of the alarms that already stand."""
        on_their_way = {*record.events, *self._outbox.peek()}
        self._outbox.add(
            each for each in record.alarms if each not in on_their_way and each.kind != "webhook"
        )

    async def run(self) -> None:
        try:
            await self._outbox.keep_sending(self._send)
        finally:
            self._alarms.clear("webhook", "the webhook is no longer in use")

    async def _send(self) -> float:
        events, dropped = _next_message(self._outbox.peek()), self._outbox.dropped
        try:
            # The files are read each time, so that a new token needs no reload.
            target = await asyncio.to_thread(load_target, self._config)
            status = await post(target, *self._request(events, dropped))
        except (InputError, PostError) as error:
            return self._fail(str(error))
        if status in _REFUSES_THIS_MESSAGE:
            # Sending it again would only hold up those behind it.
            self._outbox.remove(events, -len(events))
            self._alarms.set(
                "webhook", f"the webhook refuses a message with status {status}. Check its format"
            )
        elif 200 <= status < 300:
            self._outbox.remove(events, dropped)
            self._failures = 0
            self._alarms.clear("webhook", "the webhook takes alarms again")
        else:
            lacks_token = self._config.token_credential and not target.token
            return self._fail(f"it answers with status {status}{_NO_TOKEN if lacks_token else ''}")
        return _BETWEEN_POSTS_S

    def _fail(self, cause: str) -> float:
        self._failures += 1
        if self._failures >= _FAILURES_BEFORE_ALARM:
            self._alarms.set("webhook", f"alarms do not reach the webhook, and are tried again: {cause}")
        return float(min(_BETWEEN_POSTS_S * 2 ** min(self._failures - 1, 16), _LONGEST_RETRY_S))

    def _request(self, events: Sequence[Event], dropped: int) -> tuple[dict[str, str], bytes]:
        first = events[0]
        is_raised = first.change == "raised"
        title = f"{self._site_name}: {first.kind} {f'raised ({first.severity})' if is_raised else 'cleared'}"
        lines = [_line(event) for event in events[:_LINES_SHOWN]]
        lines += [f"and {len(events) - _LINES_SHOWN} more"] if len(events) > _LINES_SHOWN else []
        lines += [f"{dropped} other changes could not be delivered."] if dropped else []
        if self._config.format == "json":
            alarms = [{**event_status(event), "flapping": event.is_flapping} for event in events]
            document = {"text": "\n".join([title, *lines]), "site": self._site_name, "alarms": alarms}
            return {"Content-Type": "application/json"}, json.dumps({**document, "dropped": dropped}).encode()
        headers = {
            "Content-Type": "text/plain; charset=utf-8",
            "Title": _header_text(title),
            "Priority": _PRIORITIES[first.severity if is_raised else "info"],
            "Tags": "warning" if is_raised else "white_check_mark",
        }
        return headers, "\n".join(lines).encode()


def _next_message(waiting: Sequence[Event]) -> list[Event]:
    """The first change, with the same change at other devices, so that an outage is one message."""
    first, events, seen = waiting[0], [], set()
    for event in waiting:
        if event.kind == first.kind and event.device not in seen:
            seen.add(event.device)
            if event.change == first.change:
                events.append(event)
    return events


def _line(event: Event) -> str:
    text = printable(f"{event.device}: {event.text}" if event.device else event.text)
    text = text.encode()[:_LONGEST_LINE_BYTES].decode(errors="ignore")
    return text + (" (keeps changing, so its next message may be late)" if event.is_flapping else "")


def _header_text(text: str) -> str:
    """A header holds only ASCII, so any other text is encoded as in a mail, which ntfy understands."""
    text = printable(text).strip()
    return text if text.isascii() else f"=?UTF-8?B?{base64.b64encode(text.encode()).decode()}?="
