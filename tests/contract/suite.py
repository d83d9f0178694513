"""What every driver promises, checked on the inverter's side of a real socket.

A driver's test file subclasses DeviceContract, and gives it a `rig` fixture that yields a `rig.Rig`.
A case that a device cannot do is checked against its description instead of being skipped.
"""

import asyncio
import math
from contextlib import suppress

import pytest

from device_drivers.contract import RELEASE, DeviceError, Lease, OperatingState, Setpoint
from tests.contract.clock import skip_ahead
from tests.support.bench import is_unrestricted
from tests.support.waiting import until

LEASE = Lease(60)


def setpoint_for(description, p_share=0.4, q_share=-0.5):
    ratings = description.ratings
    return Setpoint(
        p_share * ratings.rated_kw if description.p_control else None,
        q_share * ratings.q_absorb_kvar if description.q_control else None,
    )


def obeys(rig, setpoint):
    """Within the coarsest step that a device has, which is 1 % of its rating."""
    p_kw, q_kvar, _ = rig.inverter.in_force
    rated_kw = rig.inverter.rated_kw
    wanted_kw = rated_kw if setpoint.p_limit_kw is None else setpoint.p_limit_kw
    p_error_kw = (rated_kw if p_kw is None else p_kw) - wanted_kw
    return max(abs(p_error_kw), abs((q_kvar or 0) - (setpoint.q_kvar or 0))) <= 0.011 * rated_kw


async def eventually(call, accept=lambda _: True):
    """Repeat `call` through a device's failures, as the service would, until its result is accepted."""
    async with asyncio.timeout(20):
        while True:
            with suppress(DeviceError):
                if accept(result := await call()):
                    return result
            await asyncio.sleep(0.02)


async def commanded(rig, lease=LEASE):
    description = await rig.device.connect()
    setpoint = setpoint_for(description)
    await rig.device.command(setpoint, lease, RELEASE)
    await until(lambda: obeys(rig, setpoint), "the setpoint")
    return description, setpoint


class DeviceContract:
    async def test_describes_and_reads_without_writing(self, rig):
        publishes_unasked = bool(rig.bench.mqtt.stations)
        assert publishes_unasked or rig.inverter.counts.reads == 0
        description = await rig.device.connect()
        # A DTU publishes each value in a message of its own.
        reading = await eventually(rig.device.read, lambda each: each.phase_voltages_v and each.p_kw)
        in_force = await rig.device.read_in_force()
        await rig.device.close()

        assert description.ratings.rated_kw == pytest.approx(rig.inverter.rated_kw, rel=0.002)
        assert description.p_control
        true_v = rig.bench.plant.true.v_pu[0] * rig.inverter.v_nominal_v
        assert reading.phase_voltages_v == pytest.approx([true_v] * len(reading.phase_voltages_v), rel=0.005)
        assert reading.p_kw == pytest.approx(rig.inverter.output_kw, rel=0.02)
        assert reading.state is OperatingState.RUNNING
        assert 0 <= asyncio.get_running_loop().time() - reading.sampled_at_s < 20
        assert in_force.p_limit_kw is None
        assert rig.inverter.counts.writes == 0

    async def test_commands_show_in_readings_with_their_sign_and_release_ends_them(self, rig):
        description, first = await commanded(rig)
        second = setpoint_for(description, 0.3, 0.25)
        await rig.device.command(second, LEASE, first)
        await until(lambda: obeys(rig, second), "the second setpoint")

        def shows_it(reading):
            errors = (reading.p_kw or 0) - second.p_limit_kw, (reading.q_kvar or 0) - (second.q_kvar or 0)
            return max(map(abs, errors)) < 0.02 * rig.inverter.rated_kw

        await eventually(rig.device.read, shows_it)
        limit_kw = (await rig.device.read_in_force()).p_limit_kw
        assert limit_kw is None or limit_kw == pytest.approx(second.p_limit_kw, rel=0.04)

        await rig.device.command(RELEASE, LEASE, second)
        await until(lambda: is_unrestricted(rig.inverter), "the release")
        assert rig.inverter.counts.refused_writes == 0

    async def test_a_quantity_is_released_alone_and_is_otherwise_left_alone(self, rig):
        _, both = await commanded(rig)
        only_q = Setpoint(None, both.q_kvar)
        await rig.device.command(only_q, LEASE, both)
        await until(lambda: obeys(rig, only_q), "the release of P alone")

        await rig.device.command(RELEASE, LEASE, only_q)
        await until(lambda: is_unrestricted(rig.inverter), "the release of Q")
        writes = rig.inverter.counts.writes
        await rig.device.command(RELEASE, LEASE, RELEASE)
        await rig.device.read()
        assert rig.inverter.counts.writes == writes

    async def test_a_value_outside_the_ratings_is_refused_before_any_write(self, rig):
        description = await rig.device.connect()
        good, rated_kw = setpoint_for(description), description.ratings.rated_kw
        bad = (math.nan, math.inf, -math.inf, 1e12, 1.5 * rated_kw, -1.5 * rated_kw)
        setpoints = [Setpoint(value, good.q_kvar) for value in (*bad, -0.01 * rated_kw)]
        setpoints += [Setpoint(good.p_limit_kw, value) for value in bad]
        for setpoint in setpoints:
            with pytest.raises(ValueError, match=r"."):
                await rig.device.command(setpoint, LEASE, RELEASE)
        await rig.device.read()
        assert rig.inverter.counts.writes == 0

    async def test_the_ends_of_the_range_are_reached_but_never_passed(self, rig):
        description = await rig.device.connect()
        ratings, previous = description.ratings, RELEASE
        lowest_kw = ratings.p_floor_kw or 0.0
        for p_kw, q_kvar in ((ratings.rated_kw, ratings.q_inject_kvar), (lowest_kw, 0.0)):
            setpoint = Setpoint(p_kw, q_kvar if description.q_control else None)
            await rig.device.command(setpoint, LEASE, previous)
            await until(lambda wanted=setpoint: obeys(rig, wanted), "the end of the range")
            p_in_force_kw, q_in_force_kvar, _ = rig.inverter.in_force
            assert p_in_force_kw is None or 0.999 * lowest_kw <= p_in_force_kw <= 1.001 * ratings.rated_kw
            assert (q_in_force_kvar or 0) <= 1.001 * (ratings.q_inject_kvar or 0)
            previous = setpoint

    async def test_a_lease_lapses_unless_renewed_and_can_be_taken_again(self, rig):
        description, setpoint = await commanded(rig, Lease(2))
        if not description.p_control.has_revert_timer:
            assert rig.inverter.p.lease_left_s is None
            return
        skip_ahead(2)
        await until(lambda: is_unrestricted(rig.inverter), "the lease to lapse")
        await rig.device.command(setpoint, LEASE, setpoint)
        await until(lambda: obeys(rig, setpoint), "the setpoint again")

        await until(lambda: rig.inverter.p.lease_left_s < LEASE.duration_s - 0.05, "the timer to run")
        ends_at_s = asyncio.get_running_loop().time() + rig.inverter.p.lease_left_s
        await rig.device.command(setpoint, LEASE, setpoint)
        time = asyncio.get_running_loop().time
        await until(lambda: time() + rig.inverter.p.lease_left_s > ends_at_s + 0.04, "the renewal")

    async def test_renewals_and_changes_spare_the_flash(self, rig):
        description, previous = await commanded(rig)
        flash_writes = rig.inverter.counts.flash_writes
        for share in (0.4, 0.5, 0.6, 0.6):
            setpoint = setpoint_for(description, share, -share)
            await rig.device.command(setpoint, LEASE, previous)
            previous = setpoint
        await until(lambda: obeys(rig, previous), "the last setpoint")
        assert rig.inverter.counts.flash_writes == flash_writes

    async def test_a_rebooted_device_gives_no_fresh_sample_and_is_then_set_up_again(self, rig):
        description, setpoint = await commanded(rig)
        rig.start_fault("reboot")
        await asyncio.sleep(0.05)
        gone_at_s = asyncio.get_running_loop().time()
        with suppress(DeviceError):
            assert (await rig.device.read()).sampled_at_s <= gone_at_s
        rig.end_faults()
        assert not obeys(rig, setpoint)

        await eventually(rig.device.connect)
        await rig.device.command(setpoint, LEASE, setpoint)
        await until(lambda: obeys(rig, setpoint), "the setpoint after the reboot")
        assert (rig.inverter.p.lease_left_s is not None) == description.p_control.has_revert_timer

    async def test_a_cancelled_call_and_a_close_leave_it_usable(self, rig):
        await rig.device.close()
        for turns in range(4):
            await rig.device.connect()
            call = asyncio.ensure_future(rig.device.read())
            for _ in range(turns):
                await asyncio.sleep(0)
            call.cancel()
            await asyncio.wait([call])
            await eventually(rig.device.read, lambda each: each.phase_voltages_v)
        await rig.device.close()
        await rig.device.close()
        _, setpoint = await commanded(rig)
        writes = rig.inverter.counts.writes
        await rig.device.close()
        assert obeys(rig, setpoint)
        assert rig.inverter.counts.writes == writes
