"""`python -m rbds`."""

from rbds.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
