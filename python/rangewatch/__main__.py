"""The `rangewatch` command. It is also `python -m rangewatch`, for where the scripts are not on the path."""

import signal
import sys

from . import _engine


def main() -> None:
    # Python's own handler would wait for the command to return. A signal that the caller has ignored stays so.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    sys.exit(_engine.main([sys.executable, "-m", "rangewatch"], sys.argv[1:]))


if __name__ == "__main__":
    main()
