from pathlib import Path

import click

from edge_ctrl.cli.output import ANY_PATH


@click.command()
@click.argument("path", metavar="FILE", type=ANY_PATH)
def command(path: Path) -> None:
    """Put local Modbus inverters and meters on an MQTT broker.

    Each device publishes on TOPIC/NAME/state, and each inverter takes commands on
    TOPIC/NAME/set. The relay clips a command to the ratings and caps, and releases the
    inverter when the command's valid_for_s has passed. SIGTERM or Ctrl-C releases all and exits.

    FILE lists the devices as a site file does, and `edge-ctrl check --relay FILE` validates it:

    \b
        mode = "active"        # default "shadow", which writes nothing
        state_dir = "state"
    \b
        [mqtt]
        url = "mqtt://192.0.2.20:1883"
        topic = "site/barn"
    \b
        [[inverter]]
        name = "pv07"
        url = "tcp://192.0.2.10:502"
        v_nominal_v = 230
    """
    from edge_ctrl.cli.serving import serve
    from edge_ctrl.runtime.relay.relay_process import RelayProcess

    serve(RelayProcess, path)
