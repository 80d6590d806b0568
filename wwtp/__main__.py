"""``python -m wwtp`` is the ``wwtp`` command."""

from wwtp.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
