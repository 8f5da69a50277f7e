"""`python -m cslsm` is the `cslsm` command."""

import sys

from cslsm.cli.app import main

if __name__ == "__main__":
    sys.exit(main())
