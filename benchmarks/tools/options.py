"""Command-line options that several programs take."""

import argparse
from collections.abc import Collection


def add_only(parser: argparse.ArgumentParser, kind: str, names: Collection) -> None:
    """`--only`, which picks some of the `names`."""
    listed = f"any of: {', '.join(names)}"
    parser.add_argument(
        "--only", nargs="+", action="extend", choices=names, metavar=kind, help=listed
    )
