"""`python -m dolfinx_grr` is the `dolfinx-grr` command."""

import sys

from dolfinx_grr.cli import main

if __name__ == "__main__":
    sys.exit(main())
