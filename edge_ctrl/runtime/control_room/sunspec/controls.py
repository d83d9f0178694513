"""SunSpec model 704, of which the site offers the active power limit and its revert timer."""

import asyncio
import math
from collections.abc import Sequence

from edge_ctrl.runtime.control_room.sunspec.models import model, two_words
from edge_ctrl.runtime.orders.book import OrderBook
from edge_ctrl.runtime.orders.table import Order

LENGTH = 65
WRITABLE = range(14, 20)
"""The offsets of the settings below, in their order. The revert time takes two registers."""
_DEFAULTS = {
    "WMaxLimPctEna": 0,
    "WMaxLimPct": 1000,
    "WMaxLimPctRvrt": 1000,
    "WMaxLimPctEnaRvrt": 0,
    "WMaxLimPctRvrtTms": 0,
}
_REMAINING_OFFSET, _SCALE_FACTOR_OFFSET = 20, 54
_SCALE_FACTOR, _STEPS_PER_PCT = -1, 10
_SIGNED_32, _SIGNED_16 = (24, 26, 38, 40), (28, 29, 42, 43, *range(53, 59))


class Controls:
    """The order in the book is the truth, and the registers echo it."""

    def __init__(self, book: OrderBook) -> None:
        self._book = book

    def read(self) -> list[int]:
        order = self._book.table.find("sunspec", "production")
        remaining_s = order.until_s - _now_s() if order and order.until_s is not None else 0
        points = {
            WRITABLE.start: self._words(),
            _REMAINING_OFFSET: two_words(max(math.ceil(remaining_s), 0)),
            _SCALE_FACTOR_OFFSET: [_SCALE_FACTOR],
            **{offset + 1: [0] for offset in _SIGNED_32},
        }
        return model(704, LENGTH, (*_SIGNED_32, *_SIGNED_16), points)

    def write(self, offset: int, values: Sequence[int], rated_kw: float) -> bool:
        """Take a write that lies within `WRITABLE`. If a value is out of range, return False instead."""
        words, first = self._words(), offset - WRITABLE.start
        words[first : first + len(values)] = values
        is_enabled, limit, revert_limit, is_enabled_afterwards, high, low = words
        revert_s = high << 16 | low
        if max(is_enabled, is_enabled_afterwards) > 1 or max(limit, revert_limit) > 100 * _STEPS_PER_PCT:
            return False
        if revert_s == 0xFFFFFFFF:
            return False
        self._book.keep_sunspec_settings(dict(zip(_DEFAULTS, [*words[:4], revert_s], strict=True)))
        if not is_enabled:
            self._book.cancel("sunspec", "production")
            return True
        until_s = _now_s() + revert_s if revert_s else None
        old = self._book.table.find("sunspec", "production")
        if old and first >= 2 and first + len(values) <= 4:
            # Writing only what is to follow the limit does not restart its timer.
            until_s = old.until_s
        self._book.place(
            Order(
                source="sunspec",
                kind="production",
                limit_kw=rated_kw * limit / _STEPS_PER_PCT / 100,
                limit_pct=limit / _STEPS_PER_PCT,
                until_s=until_s,
                afterwards_pct=revert_limit / _STEPS_PER_PCT if is_enabled_afterwards else None,
                afterwards_kw=rated_kw * revert_limit / _STEPS_PER_PCT / 100,
            )
        )
        return True

    def _words(self) -> list[int]:
        settings = _DEFAULTS | self._book.table.sunspec_settings
        was_enabled, limit, revert_limit, is_enabled_afterwards, revert_s = (
            settings[key] for key in _DEFAULTS
        )
        if order := self._book.table.find("sunspec", "production"):
            limit = round((order.limit_pct or 0) * _STEPS_PER_PCT)
        elif was_enabled and revert_s:
            # Only the timer brings the revert value. An order that was cancelled can be enabled again.
            limit = revert_limit
        return [int(order is not None), limit, revert_limit, is_enabled_afterwards, *two_words(revert_s)]


def _now_s() -> float:
    return asyncio.get_running_loop().time()
