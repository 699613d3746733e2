"""The files of structural and meshing codes, as those codes write them."""

import dolfinx
import meshio
import numpy as np
import pytest

from dolfinx_grr import examples
from dolfinx_grr.errors import InputError
from dolfinx_grr.io import formats, read_mesh, read_shape
from dolfinx_grr.parallel import gather_all, on_root
from dolfinx_grr.validity.cells import Cells

ABAQUS = """*Heading
** Job name: plate
*Part, name=Plate
*Node
     10,   0.,   0.
     20,   1.,   0.
** The upper row
     30,   1.,   1.
*Node, nset=Far
     40,   0.,   1.
     50,   2.,   0.
*Element, type=CPE4R
7, 10, 20, 30, 40
*Element, type=CPE3, elset=Tip
9, 20, 50, 30
*Elset, elset=Set-1, generate
7, 9, 2
*Solid Section, elset=Set-1, material=Steel
*End Part
*Assembly, name=Assembly
*Instance, name=Plate-1, part=Plate
*End Instance
*Node
     10,   5.,   5.
*Nset, nset=Support, instance=Plate-1
10, 40
*Elset, elset=_Load_S2, internal, instance=Plate-1
9,
*Surface, type=ELEMENT, name=Load
_Load_S2, S2
Plate-1.7, S3
*End Assembly
*Material, name=Steel
*Elastic
2.1e5, 0.3
"""
NASTRAN = """SOL 101
CEND
BEGIN BULK
$HMNAME PROP       4"Tip" 4
PSHELL         4       1     0.1
GRID          10              0.      0.      0.
GRID,20,,1.,0.,0.,,123
GRID*                 30                             1.0          10.0-1+
*                     0.
GRID          40              0.      1.      0.
GRID          50            .2+1      0.      0.
CQUAD4         7       3      10      20      30      40     45.      0.
CTRIA3,9,4,20,50,30
CROD          11       6      10      40
ENDDATA
"""
MEDIT = """MeshVersionFormatted 1
# A comment
Dimension
2
Vertices 5
0 0 1  1 0 1  1 1 2
0 1 0  2 0 0
Edges 1
1 4 6
RequiredEdges 1
1
Triangles 1
2 5 3 4
Quadrilaterals 1
1 2 3 4 3
End
"""
POINTS = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [2, 0, 0]])


def midpoints(file, dim, entities):
    return np.unique(gather_all(file.mesh.comm, dolfinx.mesh.compute_midpoints(file.mesh, dim, entities)), axis=0)[
        :, :2
    ]


@pytest.mark.parametrize(
    ("name", "text", "support", "tip", "kept"),
    [
        ("in.inp", ABAQUS, "Support", "Tip", ABAQUS[ABAQUS.index("*Element") :]),
        ("in.bdf", NASTRAN, 6, "Tip", NASTRAN[NASTRAN.index("CQUAD4") :]),
        ("in.mesh", MEDIT, 6, 4, MEDIT[MEDIT.index("Edges") :]),
    ],
    ids=["abaqus", "nastran", "medit"],
)
def test_sets_become_tags_and_only_coordinates_change(comm, folder, name, text, support, tip, kept):
    on_root(comm, lambda: (folder / name).write_text(text))
    file = read_mesh(folder / name, comm)
    assert midpoints(file, 1, file.facets(support)).tolist() == [[0, 0.5]]
    np.testing.assert_allclose(midpoints(file, 2, file.cells(tip)), [[4 / 3, 1 / 3]])
    if "Load" in text:
        assert midpoints(file, 1, file.facets("Load")).tolist() == [[0.5, 1], [1.5, 0.5]]
    file.mesh.geometry.x[:] *= -np.pi * 1e-5
    file.write(folder / name)
    np.testing.assert_allclose(formats.read_raw(folder / name).points, -np.pi * 1e-5 * POINTS, rtol=1e-9)
    assert (folder / name).read_text().endswith(kept)
    assert ("123" in text) == ("123" in (folder / name).read_text())
    assert "own format keeps" in "".join(file.check_output(folder / "out.vtu"))


@pytest.mark.serial
@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.inp", ABAQUS.replace("*End Instance", "*End Instance\n*Instance, name=B"), "several instances"),
        ("a.inp", ABAQUS.replace("*Node\n", "*Node, system=C\n", 1), "plain nodes"),
        ("a.inp", ABAQUS.replace("CPE3", "U1"), "type 'U1'"),
        ("a.inp", "*Include, input=mesh.inp\n", "includes its mesh"),
        ("a.nas", NASTRAN.replace("20,,", "20,2,"), "coordinate system 2"),
        ("a.nas", NASTRAN.replace("ENDDATA", ""), "cut off"),
        ("a.mesh", "MFEM mesh v1.0\n", "MFEM"),
        ("a.mesh", MEDIT.replace("2 5 3 4\n", ""), "Triangles does not hold"),
    ],
    ids=lambda value: value[:17],
)
def test_what_would_be_misread_is_refused(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=cause):
        read_mesh(tmp_path / name)


@pytest.mark.serial
@pytest.mark.parametrize("suffix", [".inp", ".med", ".mesh", ".bdf", ".vtk"])
def test_gmsh_s_exports_are_the_same_mesh(tmp_path, suffix):
    import gmsh

    examples.write_mesh("ball", tmp_path / "ball.msh", 0.9, order=1 if suffix == ".mesh" else 2)
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.BdfFieldFormat", 2)
        gmsh.open(str(tmp_path / "ball.msh"))
        gmsh.write(str(tmp_path / f"ball{suffix}"))
    finally:
        gmsh.finalize()
    ours, theirs = (formats.read_raw(tmp_path / f"ball{s}") for s in (".msh", suffix))
    one, other = (np.sort(mesh.points[mesh.cells()[0].nodes], axis=1) for mesh in (ours, theirs))
    np.testing.assert_allclose(one, other, atol=1e-6)
    meshes = [read_mesh(tmp_path / f"ball{s}").mesh for s in (".msh", suffix)]
    np.testing.assert_allclose(*(np.sort(Cells.of(mesh).measures(mesh.geometry.x)) for mesh in meshes), atol=1e-6)
    shape = read_shape(tmp_path / f"ball{suffix}")
    assert max(map(len, shape.parts.values())) == len(shape.facets)
    assert "surface" in shape.parts or suffix not in (".inp", ".med")


@pytest.mark.serial
def test_a_med_file_keeps_its_fields(tmp_path):
    meshio.write_points_cells(tmp_path / "in.med", POINTS[:3] * 1.0, {"triangle": [[0, 1, 2]]}, {"T": [1.0, 2, 3]})
    file = read_mesh(tmp_path / "in.med")
    file.mesh.geometry.x[:] *= 2
    file.write(tmp_path / "out.med")
    result = meshio.read(tmp_path / "out.med")
    assert np.array_equal(result.points, 2 * POINTS[:3]) and result.point_data["T"].tolist() == [1, 2, 3]
    assert "field T" in file.check_output(tmp_path / "out.su2")[0]


@pytest.mark.serial
def test_a_node_that_has_only_its_number_keeps_its_place_among_the_others(tmp_path):
    (tmp_path / "in.inp").write_text("*NODE\n1\n2, 1., 0.\n3, 0., 1.\n*ELEMENT, TYPE=CPS3\n1, 1, 2, 3\n")
    loaded = read_mesh(tmp_path / "in.inp")
    loaded.mesh.geometry.x[:, 0] += 5
    loaded.write(tmp_path / "out.inp")
    assert formats.read_raw(tmp_path / "out.inp").points.tolist() == [[5, 0, 0], [6, 0, 0], [5, 1, 0]]
