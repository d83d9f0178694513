import asyncio
import logging

from edge_ctrl.observe.alarms import AlarmBoard
from tests.support.virtual_time import in_virtual_time


@in_virtual_time
async def test_a_standing_alarm_is_logged_once_and_its_end_once(caplog):
    caplog.set_level(logging.INFO)
    board = AlarmBoard()
    for _ in range(3):
        board.set("unreachable", "does not answer", "pv01")
    for _ in range(3):
        board.clear("unreachable", "answers again", "pv01")
    assert caplog.messages == ["pv01: does not answer", "pv01: answers again"]
    assert [event.change for event in board.collect_events()] == ["raised", "cleared"]


@in_virtual_time
async def test_flapping_is_summed_up_and_its_last_state_is_told(caplog):
    caplog.set_level(logging.INFO)
    board = AlarmBoard()
    for _ in range(100):
        board.clear("unreachable", "answers again", "pv01")
        board.set("unreachable", "does not answer", "pv01")
    assert len(caplog.messages) == 6
    assert len(board.standing) == 1
    await asyncio.sleep(601)
    assert board.collect_events()[-1].change == "raised"
    assert caplog.messages[6:] == ["pv01: does not answer (the last of 193 more changes)"]
