"""The built-in meshes and shapes that the demos, the tests and the manual use."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_grr.arrays import Array, as_points, unit
from dolfinx_grr.errors import InputError
from dolfinx_grr.io.atomic import PathLike, replacing
from dolfinx_grr.io.mesh_file import MeshFile, convert, read_mesh
from dolfinx_grr.memory import require_memory
from dolfinx_grr.parallel import on_root

__all__ = ["bent_ellipsoid", "mesh", "naca_points", "two_hole_parameters", "two_hole_points", "write_mesh"]

# A wheel carries the gmsh sources inside the package; a checkout keeps them beside it.
_FOLDERS = (Path(__file__).parent / "meshes", Path(__file__).parents[1] / "meshes")
# Less than meshing and reading need for each square or cube whose side is the spacing of the nodes.
_BYTES_PER_BOX = 500
# The options that are set here or in the sources. A caller's own gmsh session gets its values back.
_OPTIONS = (
    "General.Terminal",
    *("Mesh.MeshSizeMin", "Mesh.MeshSizeMax", "Mesh.MeshSizeFactor", "Mesh.ElementOrder"),
    *("Mesh.RecombineAll", "Mesh.SubdivisionAlgorithm"),
    *("Mesh.MshFileVersion", "Mesh.Binary", "Mesh.SaveAll"),
)


def mesh(
    name: str, size: float | None = None, order: int = 1, comm: MPI.Comm = MPI.COMM_WORLD, quads: bool = False
) -> MeshFile:
    """Mesh a built-in geometry with gmsh. Collective.

    Args:
        name: "square" (tags "bottom", "right", "top", "left" and "walls"), "square_with_hole" ("walls", "hole"),
            "two_holes" ("walls", "holes"), "ball" ("surface"), "channel" ("inlet", "outlet", "walls", "obstacle") or
            "airfoil" ("airfoil", "farfield").
        size: The cell size; for the airfoil, that in the far field. Each geometry has a default.
        order: The degree of the geometry.
        comm: The ranks that share the mesh.
        quads: Quadrilaterals, or hexahedra, in place of simplices.
    """
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "example.msh"
        on_root(comm, lambda: _generate(name, path, size, order, quads))
        return read_mesh(path, comm)


def write_mesh(name: str, path: PathLike, size: float | None = None, order: int = 1) -> None:
    """Mesh a built-in geometry (see `mesh`) into a .msh, .xdmf, .su2 or .vtu file. Call it on one rank."""
    with tempfile.TemporaryDirectory() as folder:
        meshed = Path(folder) / "example.msh"
        _generate(name, meshed, size, order, quads=False)
        if Path(path).suffix.lower() == ".msh":
            with replacing(path) as scratch:
                shutil.copyfile(meshed, scratch)
        else:
            convert(meshed, path)


def two_hole_parameters(rng: np.random.Generator) -> Array:
    """Draw a member of the two-hole family: (ν₁, ν₂, ν₃) in [0.1, 0.4]² × [0, π/4] for each hole, shape (6,)."""
    return rng.uniform([0.1, 0.1, 0.0] * 2, [0.4, 0.4, np.pi / 4] * 2)


def two_hole_points(parameters: ArrayLike | None = None, count: int = 100) -> Array:
    """`count` points on the left hole and then on the right one, shape (2 count, 2).

    Without `parameters` they lie on the circles of the mesh "two_holes", and match those of any other
    member row for row. The family is that of Taddei (2022).
    """
    t = 2 * np.pi * np.arange(count) / count
    stretch = np.ones((2, count, 2))
    if parameters is not None:
        nu = np.asarray(parameters, dtype=float)
        if nu.shape != (6,):
            raise InputError(f"the two-hole family has 6 parameters, not an array of shape {nu.shape}")
        nu = nu.reshape(2, 3, 1)
        stretch += 2e-3 * ((2 * np.pi - t) * t)[:, None] ** 2
        stretch[..., 0] += nu[:, 0] * np.cos(t + nu[:, 2]) ** 2
        stretch[..., 1] += nu[:, 1] * np.sin(t + nu[:, 2]) ** 2
    centres = np.array([[[-1.0, 0.0]], [[1.0, 0.0]]])
    return (centres + 0.5 * stretch * np.c_[np.cos(t), np.sin(t)]).reshape(-1, 2)


def bent_ellipsoid(points: ArrayLike, axes: ArrayLike = (1.4, 0.9, 0.7), bend: float = 0.25) -> Array:
    """The image of points (n, 3) of the unit sphere: stretched by `axes`, then lifted by z += bend x²."""
    image = as_points(points, "the points on the sphere", 3) * np.asarray(axes, dtype=float)
    image[:, 2] += bend * image[:, 0] ** 2
    return image


def naca_points(digits: str = "0012", count: int = 200) -> Array:
    """Points on a four-digit NACA airfoil of chord 1, from its sharp trailing edge over the top, shape (count, 2)."""
    if not (isinstance(digits, str) and len(digits) == 4 and digits.isdecimal() and int(digits[2:])):
        raise InputError(f'a NACA airfoil has four digits, such as "2412", and a thickness: not {digits!r}')
    camber, crest, thickness = int(digits[0]) / 100, int(digits[1]) / 10, int(digits[2:]) / 100
    if camber and not crest:
        raise InputError(f"the NACA {digits} has a camber, so its second digit must say where")
    angle = 2 * np.pi * np.arange(count) / count
    x = (1 + np.cos(angle)) / 2
    half = 5 * thickness * (0.2969 * np.sqrt(x) + np.polyval([-0.1036, 0.2843, -0.3516, -0.126, 0], x))
    # The camber line is two parabolas that meet at its crest.
    bend = camber / np.where(x < crest, crest, 1 - crest) ** 2
    normal = unit(np.c_[2 * bend * (x - crest), np.ones(count)])
    return np.c_[x, camber - bend * (x - crest) ** 2] + (np.sign(np.pi - angle) * half)[:, None] * normal


def _generate(name: str, path: Path, size: float | None, order: int, quads: bool) -> None:
    sources = {source.stem: source for folder in _FOLDERS[::-1] for source in folder.glob("*.geo")}
    if name not in sources:
        raise InputError(f"there is no example mesh {name!r}: choose from {', '.join(sorted(sources))}")
    if size is not None and not 0 < size < np.inf:
        raise InputError(f"the cell size must be a positive number, not {size}")
    if order not in range(1, 6):
        raise InputError(f"the order of an example mesh is 1 to 5, not {order}")
    with _gmsh_model() as gmsh:
        if size is not None:
            gmsh.parser.setNumber("size", [size])
        gmsh.merge(str(sources[name]))
        dim = gmsh.model.getDimension()
        if size is not None:
            sides = np.ptp(np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3)), axis=0)[:dim]
            boxes = np.prod(sides * order / max(size, 1e-30))
            require_memory(_BYTES_PER_BOX * boxes, f"{name!r} with cell size {size}", "use larger cells")
        options = {"ElementOrder": order, "MshFileVersion": 4.1, "Binary": 0, "SaveAll": 0}
        if quads:  # Cutting every cell of a mesh twice as coarse is the one way that leaves no simplices.
            options |= {"RecombineAll": int(dim == 2), "SubdivisionAlgorithm": dim - 1, "MeshSizeFactor": 2}
        for option, value in options.items():
            gmsh.option.setNumber(f"Mesh.{option}", value)
        try:
            gmsh.model.mesh.generate(dim)
        except Exception as error:
            raise InputError(f"gmsh could not mesh {name!r} with cell size {size}: {error}") from None
        gmsh.write(str(path))


@contextmanager
def _gmsh_model() -> Iterator[Any]:
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise InputError(
            f"the example meshes need gmsh ({error}): pip install gmsh. Its wheel also needs the "
            "system library libGLU (on Debian and Ubuntu: apt install libglu1-mesa)"
        ) from None
    running = gmsh.isInitialized()
    if not running:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
    model, options = gmsh.model.getCurrent(), {option: gmsh.option.getNumber(option) for option in _OPTIONS}
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.model.add("dolfinx_grr")
    gmsh.parser.clear("size")
    try:
        yield gmsh
    finally:
        gmsh.parser.clear("size")
        if running:
            gmsh.model.remove()
            gmsh.model.setCurrent(model)
            for option, value in options.items():
                gmsh.option.setNumber(option, value)
        else:
            gmsh.finalize()
