"""Lets ``python -m mfrare`` stand for the ``mfrare`` command."""

from .cli import main

raise SystemExit(main())
