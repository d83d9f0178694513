import gc
from pathlib import Path

import click

from edge_ctrl.cli.output import ANY_PATH
from edge_ctrl.runtime.process.openssl import defer_openssl

# Each pending request holds about a dozen objects. With Python's default threshold of 700, the garbage
# collector would run several times in every cycle of a large site, and find nothing to free.
_NEW_OBJECTS_PER_COLLECTION = 20_000


@click.command()
@click.argument("site_path", metavar="SITE", type=ANY_PATH)
def command(site_path: Path) -> None:
    """Run the controller until it is stopped.

    SIGTERM or Ctrl-C applies the fallback and exits. SIGHUP reloads the site file.
    """
    gc.set_threshold(_NEW_OBJECTS_PER_COLLECTION)
    defer_openssl()

    from edge_ctrl.cli.serving import serve
    from edge_ctrl.runtime.process.allocator import keep_heap_small
    from edge_ctrl.runtime.process.service_process import ServiceProcess

    # The modules just imported are never freed. Excluding them from garbage collection keeps it from delaying
    # a cycle. What importing has left behind is collected first.
    gc.collect()
    gc.freeze()
    keep_heap_small()
    serve(ServiceProcess, site_path)
