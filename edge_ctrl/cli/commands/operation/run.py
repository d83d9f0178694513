import gc
from pathlib import Path

import click

from edge_ctrl.cli.output import ANY_PATH

# A request in flight holds a dozen objects. With Python's usual 700, every cycle of a large site
# would set the garbage collector off several times, to find nothing.
_NEW_OBJECTS_PER_COLLECTION = 20_000


@click.command()
@click.argument("site_path", metavar="SITE", type=ANY_PATH)
def command(site_path: Path) -> None:
    """Run the controller until it is stopped.

    SIGTERM or Ctrl-C applies the fallback and exits. SIGHUP reloads the site file.
    """
    gc.set_threshold(_NEW_OBJECTS_PER_COLLECTION)

    from edge_ctrl.cli.serving import serve
    from edge_ctrl.runtime.process.service_process import ServiceProcess

    # Code lives as long as the process, so no collection need stall a cycle to look through it.
    gc.freeze()
    serve(ServiceProcess, site_path)
