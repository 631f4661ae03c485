"""`python -m jaxmnp`."""

import sys

from jaxmnp.cli import main

if __name__ == "__main__":
    sys.exit(main())
