"""`edge-ctrl run` holds the band over each way of reaching an inverter."""

import signal
import time

from tests.fleets.fleet import band_is_held, running, write_relay
from tests.support.bench import are_released, in_band, is_unrestricted, make_bench, make_plant
from tests.support.broker import Broker
from tests.support.mqtt_peer import peer_of
from tests.support.waiting import until

LEASE_S = 2
WATCHDOG = {"revert_after_s": LEASE_S}


async def test_across_a_brokers_kill_and_restart(tmp_path):
    with Broker(tmp_path) as broker:
        async with make_bench(4, inverter_kinds="mqtt", broker=broker.url) as bench:
            assert not in_band(bench)
            status = {"url": broker.url, "topic": "controller", "every_s": 0.2}
            async with running("run", bench.write_site(tmp_path, watchdog=WATCHDOG, mqtt=status)) as service:
                await band_is_held(bench)

                broker.kill()
                before, killed_at_s = await service.status(), time.monotonic()
                await until(lambda: are_released(bench.inverters), "the leases to expire")
                after, dead_for_s = await service.status(), time.monotonic() - killed_at_s
                assert after["cycle"] - before["cycle"] > 0.5 * dead_for_s / after["period_s"]
                assert {"broker", "unreachable"} <= {alarm["kind"] for alarm in after["alarms"]}
                await until(lambda: not in_band(bench), "the voltage to rise")

                broker.start()
                await band_is_held(bench)
                async with peer_of(broker) as peer:
                    await until(lambda: peer.payloads("controller/status"), "the controller's status")
                    published = peer.documents("controller/status")[-1]
                    assert published["online"] is True
                    assert [inverter["name"] for inverter in published["inverters"]] == list(bench.devices)
                    await service.stop(signal.SIGKILL)
                    await until(
                        lambda: peer.documents("controller/status")[-1] == {"online": False}, "its will"
                    )


async def test_with_tls_and_a_password_over_every_preset(tmp_path):
    (tmp_path / "password").write_text("hunter2\n")
    with Broker(tmp_path, tls=True, users={"site": "hunter2"}) as broker:
        async with make_bench(
            plant=make_plant(4, meters=3),
            inverter_kinds=["opendtu", "ahoydtu", "mqtt", "mqtt"],
            meter_kinds=["shelly", "tasmota", "mqtt"],
            broker=broker.url,
            username="site",
            password_file=tmp_path / "password",
            ca_file=broker.certificates.ca_file,
        ) as bench:
            assert not in_band(bench)
            async with running("run", bench.write_site(tmp_path)) as service:
                await band_is_held(bench)
                assert (await service.status())["summary"]["good_voltages"] == 7
                assert await service.stop() == 0
            await until(lambda: all(map(is_unrestricted, bench.inverters)), "the release", timeout_s=5)
    assert "hunter2" not in service.log


async def test_over_one_serial_line(tmp_path):
    async with make_bench(4, transport="rtu", units_per_link=4) as bench:
        assert len({bench.entry(name)["url"] for name in bench.devices}) == 1
        assert not in_band(bench)
        async with running("run", bench.write_site(tmp_path, control={"period_s": 0.2})) as service:
            await band_is_held(bench)
            assert await service.stop() == 0
        assert are_released(bench.inverters)


async def test_through_two_relays(tmp_path):
    east, west = ["pv01", "pv03"], ["pv02", "pv04"]
    with Broker(tmp_path) as broker:
        async with make_bench(4) as bench:
            assert not in_band(bench)
            relayed = {
                name: dict.fromkeys(bench.entry(name))
                | {"name": name, "v_nominal_v": bench[name].v_nominal_v}
                | {"driver": "mqtt", "url": broker.url, "topic": f"{relay}/{name}"}
                for relay, names in (("east", east), ("west", west))
                for name in names
            }
            site = bench.write_site(
                tmp_path, by_name=relayed, watchdog=WATCHDOG, control={"response_time_s": 0.6}
            )
            # West's inverters have a timer longer than the test, so only their relay can release them.
            east_file = write_relay(tmp_path, "east", bench, east, broker, watchdog=WATCHDOG)
            west_file = write_relay(tmp_path, "west", bench, west, broker, watchdog={"revert_after_s": 600})
            async with (
                running("relay", east_file) as east_relay,
                running("relay", west_file),
                running("run", site),
            ):
                await band_is_held(bench)

                assert not are_released(bench[name] for name in east)
                await east_relay.stop(signal.SIGKILL)
                await until(lambda: are_released(bench[name] for name in east), "the inverters' own timers")

                assert not are_released(bench[name] for name in west)
                broker.kill()
                await until(lambda: are_released(bench.inverters), "the other relay to end its leases")
