"""The same as `osga reproduce`."""

import sys

from restoration.cli import main

if __name__ == "__main__":
    main(["reproduce", *sys.argv[1:]])
