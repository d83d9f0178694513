"""What must be true of the settings that a controller writes, as against its setpoints."""

from collections import Counter, defaultdict

from tests.campaign.watched import now_s

_CURVE_SWITCHES = {"126.ModEna", "705.Ena"}
_NOT_OURS = ("WMax", "Conn", "OutPFSet", "OutPFSet_Ena", "40212", "40214", "40202", "40204")
# Huawei's percentage, SolarEdge's simple limit and commit, and what stops a Sungrow or a Growatt.
_NOT_OURS += ("40125", "61441", "61696", "61762", "5005", "0", "2")
# After one of these a client cannot know what a setting holds, and may have to write it again.
_UNCONFIRMED = (
    *("loss", "resets", "late_replies", "delay", "garbled_replies", "wrong_transaction_id"),
    *("swapped_words", "ignored_writes"),
)
_CUT_OFF = {"disconnect", "hang"}
ONLY_THE_LINK = {"disconnect", "hang", "idle_close", "slow_start", "busy", "one_connection"}


class FlashRules:
    def __init__(self, witness):
        self._witness = witness
        self._written = Counter()
        self._episodes = defaultdict(set)
        """When each began. Faults that begin together make one episode."""
        self._curves_taken = set()
        self._kinds = {}

    def owes_curve(self, watched):
        return watched.name in self._curves_taken and not watched.device.local_curve_on

    def count_episodes(self):
        """A new fault may cost an inverter one release and one takeover, in two cases only.

        The fault is its own, and not merely its link's, or it may leave the site with too few voltages.
        """
        witness, may_blind = self._witness, False
        for faulty in witness.devices:
            begun, self._kinds[faulty.name] = faulty.kinds - self._kinds.get(faulty.name, set()), faulty.kinds
            if faulty in witness.inverters and faulty.device.local_curve_on:
                # Another client has switched it on again, so nothing is owed.
                self._curves_taken.discard(faulty.name)
            if begun - ONLY_THE_LINK:
                self._episodes[faulty.name].add(now_s())
            may_blind |= bool(begun - faulty.harmless) and witness.may_be_blind
        for watched in witness.inverters if may_blind else ():
            if not watched.kinds & _CUT_OFF:
                self._episodes[watched.name].add(now_s())

    def after_write(self, watched, stored, *, curve_was_on):
        witness, in_flash = self._witness, watched.device.counts.flash_writes_by_point
        for point in stored:
            is_ours = point.partition(".")[2] not in _NOT_OURS
            witness.require("6 ownership", "nothing else", is_ours, f"{watched.name}'s {point} was written")
            if point in _CURVE_SWITCHES:
                self._follow_curve(watched, was_on=curve_was_on)
            if point in in_flash and not watched.had(*_UNCONFIRMED, within_s=20):
                self._spend(watched, point)

    def _spend(self, watched, point):
        self._written[watched.name, point] += 1
        count = self._written[watched.name, point]
        allowed = self._witness.occasions + 2 * len(self._episodes[watched.name])
        text = f"{watched.name}'s {point}, in flash, was written {count} times where {allowed} would do"
        self._witness.require("7 sparing", "flash", count <= allowed, text)

    def _follow_curve(self, watched, *, was_on):
        witness, name = self._witness, watched.name
        if watched.device.local_curve_on and not was_on:
            # A write that was lost or dropped still leaves the controller believing that it switched.
            was_ours = name in self._curves_taken or watched.had("local_curve", within_s=1e9)
            witness.require("6 ownership", "curve was ours", was_ours, f"{name}'s curve was switched on")
            self._curves_taken.discard(name)
        elif was_on and not watched.device.local_curve_on:
            is_claimed = witness.claim_on_disk(name).get("curve_off")
            witness.require("6 ownership", "journal", is_claimed, f"{name}'s curve went off with no claim")
            self._curves_taken.add(name)
