"""`python -m qsmprep`."""

from qsmprep.cli.app import main

if __name__ == "__main__":
    raise SystemExit(main())
