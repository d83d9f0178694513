from tests.process.running import QUICK, cycles, run
from tests.support.bench import make_bench
from tests.support.programs import EDGE_CTRL


async def test_a_site_may_have_more_devices_than_the_shell_allows_open_files(tmp_path):
    limited = ("sh", "-c", 'ulimit -Sn 20 && exec "$@"', "sh", *EDGE_CTRL)
    async with make_bench(25) as bench, run(bench.write_site(tmp_path, control=QUICK), limited):
        for name in bench.devices:
            await cycles(bench, 1, name)
        assert all(link.sessions for link in bench.modbus.links.values())
