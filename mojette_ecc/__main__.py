import sys

from mojette_ecc.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
