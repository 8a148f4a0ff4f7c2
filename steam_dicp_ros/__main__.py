"""`python -m steam_dicp_ros` is `steam-dicp`."""

import sys

from steam_dicp_ros.tools.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
