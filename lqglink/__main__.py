"""The entry point. It imports nothing large until Ctrl-C can end it quietly."""

import os
import signal


def main() -> None:
    signal.signal(signal.SIGINT, lambda *_: os._exit(128 + signal.SIGINT))
    from lqglink.cli import main

    main.main()


if __name__ == "__main__":
    main()
