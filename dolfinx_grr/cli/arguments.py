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

    info = commands.add_parser(
        "info",
        help="list the cells, tags, size and quality of a mesh or a target",
        description="List what a mesh or a target holds, as morph would read it. The tags are those that --moving "
        "takes.",
        epilog="Exit status: 0, or 2 if the file cannot be read or is a mesh that cannot be morphed.",
        allow_abbrev=False,
    )
    info.add_argument("file", metavar="FILE", type=Path, help="a mesh, a surface, a CAD model or a table of points")
    info.add_argument("--facet-tags", metavar="FILE", type=Path, help="a second file that tags the facets of a mesh")
    info.set_defaults(quiet=True)

    morph = commands.add_parser(
        "morph",
        help="carry a mesh onto a target",
        description="Carry a mesh onto a target. Only the coordinates change. Several targets are the frames of a "
        "series: each starts from the one before, every output gets the frame's number (out_0000.msh), and an index "
        "(out.pvd, or OUT itself for XDMF) lets ParaView play them.",
        epilog=f"{_STATUS} Unless it is 0, OUT is left alone. A series stops at a frame that fails, with status 1, and "
        "keeps the frames before it.",
        allow_abbrev=False,
    )
    _add_mesh(morph)
    morph.add_argument(
        "targets",
        metavar="TARGET",
        nargs="+",
        help="points, an airfoil, a surface or another mesh; or TAG=TARGET for each part. Repeat them for a series",
    )
    morph.add_argument("-o", "--output", metavar="OUT", type=Path, required=True, help="the morphed mesh")
    _add_fit(morph)
    _add_pose(morph)
    morph.add_argument("--source", metavar="POINTS", type=Path, help="row i of these goes to row i of the target")
    morph.add_argument("--landmarks", metavar="FILE", type=Path, help="known pairs, a row each: x y [z] x' y' [z']")
    morph.add_argument("--certify", action="store_true", help="require a map that is proven one-to-one")
    morph.add_argument("--report", metavar="FILE.json", type=Path, help="write the report")
    morph.add_argument("--plot", metavar="FILE.png", type=Path, help="draw the reference, the target and the result")
    morph.add_argument("--displacement", metavar="FILE.vtu", type=Path, help="write a file that ParaView can warp")
    morph.add_argument("--map", metavar="FILE.npz", type=Path, help="save the map")
    morph.add_argument("--model", metavar="FILE.npz", type=Path, help="use a trained model, and the facets it knows")
    morph.add_argument("--fallback", action="store_true", help="register in full where the model fails")

    train = commands.add_parser(
        "train",
        help="learn a family of shapes, for morph --model",
        description="Carry a mesh onto each target, and reduce the maps to a model. A shape that fails is named and "
        "left out. An interrupted run resumes from the shapes that it had finished.",
        epilog="Exit status: 0 if the model was written, 1 if fewer than two shapes fit, 2 for bad input.",
        allow_abbrev=False,
    )
    _add_mesh(train)
    train.add_argument(
        "targets",
        metavar="TARGET",
        nargs="+",
        help="two or more shapes, as for morph. With TAG=TARGET, the i-th files of the tags make shape i, and TARGET "
        "may be a pattern such as '*/endo.stl'",
    )
    train.add_argument("-o", "--output", metavar="MODEL.npz", type=Path, required=True, help="the model")
    _add_fit(train)
    _add_pose(train)
    train.add_argument("--source", metavar="POINTS", type=Path, help="row i of these goes to row i of each target")
    train.add_argument("--modes", metavar="M", type=int, help="modes to keep (default: enough for every shape)")
    return parser


def _add_pose(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--pose",
        choices=("auto", "none", "rigid", "similarity"),
        default="auto",
        help="how the target may be turned and scaled (default: keep the frame unless a turn fits much better)",
    )
    command.add_argument("--partial", action="store_true", help="the target shows only some of the shape")


def _add_mesh(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "mesh", metavar="MESH", type=Path, help="the reference: .msh, .xdmf, .su2, .vtu, .inp and others"
    )
    command.add_argument("--facet-tags", metavar="FILE", type=Path, help="a second file that tags the facets of MESH")


def _add_fit(command: argparse.ArgumentParser) -> None:
    tags: dict[str, Any] = {"metavar": "TAG", "action": "append"}
    command.add_argument("--moving", help="facets that the target describes, by name or number (default: all)", **tags)
    command.add_argument("--sliding", help="facets that may move along their wall; the rest stay fixed", **tags)
    command.add_argument("--periodic", nargs=2, help="two sides that stay a matching pair", **tags)
    command.add_argument("--free", help="facets that follow, with no target and no wall", **tags)
    command.add_argument(
        "--tolerance", metavar="T", type=float, help="the largest residual to accept (default: 1%% of the size)"
    )
    command.add_argument("-q", "--quiet", action="store_true", help="print errors only")
