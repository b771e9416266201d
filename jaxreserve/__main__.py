"""Lets ``python -m jaxreserve`` stand for the ``jaxreserve`` command."""

from jaxreserve.cli import main

main()
