"""``python -m longcov`` is the ``longcov`` command."""

from longcov._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
