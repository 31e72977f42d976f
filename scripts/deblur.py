"""The same as `osga deblur`."""

import sys

from restoration.cli import main

if __name__ == "__main__":
    main(["deblur", *sys.argv[1:]])
