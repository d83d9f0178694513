"""The `edge-ctrl` program."""

import signal
import sys


def main() -> None:
    # A service is sent SIGHUP to reload. Until it listens for that, the signal must not end it,
    # so this comes before the imports, which take most of the start.
    if sys.argv[1:2] in (["run"], ["relay"]):
        signal.signal(signal.SIGHUP, signal.SIG_IGN)

    from edge_ctrl.cli import main as command_line

    command_line.main()


if __name__ == "__main__":
    main()
