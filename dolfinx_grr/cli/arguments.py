"""The grammar of the command line."""

import argparse
from pathlib import Path
from typing import Any

from dolfinx_grr import __version__

_STATUS = "Exit status: 0 for a valid mesh that fits, 1 if no such map was found, 2 for bad input."


class _SilentParser(argparse.ArgumentParser):
    """For the ranks other than the first, which would only repeat it."""

    def _print_message(self, message: str, file: Any = None) -> None:
        pass


def build_parser(silent: bool = False) -> argparse.ArgumentParser:
    """Abbreviations are off, so that a new flag never breaks a script."""
    parser = (_SilentParser if silent else argparse.ArgumentParser)(
        prog="dolfinx-grr", description="Carry one finite element mesh onto many shapes.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    morph = commands.add_parser(
        "morph",
        help="carry a mesh onto a target",
        description="Carry a mesh onto a target. Only the coordinates change.",
        epilog=f"{_STATUS} Unless it is 0, OUT is left alone.",
        allow_abbrev=False,
    )
    _add_mesh(morph)
    morph.add_argument("target", metavar="TARGET", type=Path, help="points, an airfoil, a surface or another mesh")
    morph.add_argument("-o", "--output", metavar="OUT", type=Path, required=True, help="the morphed mesh")
    _add_fit(morph)
    morph.add_argument("--source", metavar="POINTS", type=Path, help="row i of these goes to row i of the target")
    morph.add_argument("--landmarks", metavar="FILE", type=Path, help="known pairs, a row each: x y [z] x' y' [z']")
    morph.add_argument("--certify", action="store_true", help="require a map that is proven one-to-one")
    morph.add_argument("--report", metavar="FILE.json", type=Path, help="write the report")
    morph.add_argument("--plot", metavar="FILE.png", type=Path, help="draw the reference, the target and the result")
    morph.add_argument("--displacement", metavar="FILE.vtu", type=Path, help="write a file that ParaView can warp")
    morph.add_argument("--map", metavar="FILE.npz", type=Path, help="save the map")
    return parser


def _add_mesh(command: argparse.ArgumentParser) -> None:
    command.add_argument("mesh", metavar="MESH", type=Path, help="the reference: .msh, .xdmf, .su2 or .vtu")


def _add_fit(command: argparse.ArgumentParser) -> None:
    tags: dict[str, Any] = {"metavar": "TAG", "action": "append"}
    command.add_argument("--moving", help="facets that the target describes, by name or number (default: all)", **tags)
    command.add_argument("--sliding", help="facets that may move along their wall; the rest stay fixed", **tags)
    command.add_argument(
        "--tolerance", metavar="T", type=float, help="the largest residual to accept (default: 1%% of the size)"
    )
    command.add_argument("-q", "--quiet", action="store_true", help="print errors only")
