"""Text as people save it gives the points of a clean file, or a message that names the cause."""

import numpy as np
import pytest

from dolfinx_grr.errors import InputError
from dolfinx_grr.io import read_shape, read_table
from dolfinx_grr.io.landmarks import read_landmarks

pytestmark = pytest.mark.serial

POINTS = np.array([[1234.5, 0.125, -0.25], [-80.75, 2.5, 1.5], [3.0, -1.75, 2.25], [0.5, 7.0, -3.5], [9.25, 1.0, 0.5]])


def rows(template="{x},{y},{z}", comma=False):
    text = "".join(template.format(i=i + 1, x=x, y=y, z=z) + "\n" for i, (x, y, z) in enumerate(POINTS))
    return text.replace(".", ",") if comma else text


def saved(folder, content):
    path = folder / "points.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


SAME = {
    "blanks": rows("  {x}   {y}\t{z} "),
    "byte-order mark": rows().encode("utf-8-sig"),
    "UTF-16": ("x,y,z\n" + rows()).encode("utf-16"),
    "UTF-16 without a mark": rows().encode("utf-16-be"),
    "code page": ("Flügel\n" + rows()).encode("cp1252"),
    "Windows": rows().replace("\n", "\r\n") + "\x1a",
    "old Mac": rows().replace("\n", "\r"),
    "decimal commas": "X;Y;Z\n" + rows("{x};{y};{z}", comma=True),
    "decimal commas and blanks": rows("{x} {y} {z}", comma=True),
    "quoted decimal commas": rows('"{x}","{y}","{z}"', comma=True),
    "title and notes": "Scan 3 of 2021\n\nx,y,z\n" + rows() + "\nMeasured by A. B.\n",
    "comments": "# made by hand\n" + rows("{x} {y} {z}  # point {i}"),
    "empty rows": rows("{x},{y},{z}\n,,\n"),
    "columns in another order": "Z [mm],weight,X [mm],Y [mm]\n" + rows("{z},0.5,{x},{y}"),
    "ParaView": '"q","Points:0","Points:1","Points:2"\n' + rows("0.3,{x},{y},{z}"),
    "numbered and named": "id,name,x,y,z\n" + rows("{i},P{i},{x},{y},{z}"),
    "numbered": rows("{i} {x} {y} {z}"),
    "colours": rows("{x} {y} {z} 255 0 17"),
    "count": "5\n" + rows("{x} {y} {z}"),
    "Fortran": rows("{x}D+00 {y}D+00 {z}d0"),
    "typeset": rows("{x}\u00a0{y}\u00a0{z}").replace("-", "\u2212"),
    "stuck separator": rows("{x} {y} {z},"),
    "each row one cell": rows('"{x},{y},{z}"'),
    "line break in a cell": "name,x,y,z\n" + rows('"P\n{i}",{x},{y},{z}'),
    "pandas": "0,1,2\n" + rows(),
    "pandas with its index": ",0,1,2\n" + rows("{i},{x},{y},{z}"),
    "pandas and a trailing separator": "0,1,2,\n" + rows("{x},{y},{z},"),
    "node numbers": rows("{i}07 {x} {y} {z}"),
    "Abaqus": "Node Label,COORD.COOR1,COORD.COOR2,COORD.COOR3\n" + rows("{i}07,{x},{y},{z}"),
    "normals first": "nx,ny,nz,x_normal,y_normal,x,y,z\n" + rows("0.6,0.8,0.0,0.6,0.8,{x},{y},{z}"),
    "a score": "x,y,z_score,z\n" + rows("{x},{y},0.5,{z}"),
    "header with a stuck separator": "x y z,\n" + rows("{x} {y} {z},"),
    "numbers in a remark": rows("{x} {y} {z}") + "\nCorrected:\n3.0 -1.5 2.25 -> 3.0 -1.75 2.25\n",
    "total": "name,x,y,z\n" + rows("P,{x},{y},{z}") + "Total,1.0,2.0,3.0\n",
}


@pytest.mark.parametrize("name", SAME)
def test_saved_text_gives_the_same_points(tmp_path, name):
    shape = read_shape(saved(tmp_path, SAME[name]))
    assert np.array_equal(shape.points, POINTS) and shape.facets is None


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("x,y,z\n", "no rows"),
        (rows().replace("2.5", "nan"), "line 2 .*NaN"),
        (rows().replace("1234.5", "#DIV/0!"), "line 1 "),
        (rows().replace("-3.5", "inf"), "line 4 .*infinite"),
        (rows().replace("2.5", ""), "line 2 .*missing"),
        (rows("{x} {y} {z}")[:-5], "line 5 .*2 fields"),
        (rows() + "second scan\n" + rows(), "line 6 .*text among the numbers"),
        (rows("{x};{y};{z}").replace("1234.5", "1,234"), "decimal comma.*decimal point"),
        ("Some words.\n" * 20 + "see 1 and 2\n", "not a table"),
        ("nx,ny,nz\n" + rows(), "names vectors, but no coordinates"),
        (b"\x89PNG\0\1\2\3" * 9, "binary"),
    ],
)
def test_bad_text_names_the_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=f"points.csv: .*{cause}"):
        read_shape(saved(tmp_path, content))


def test_a_first_point_that_looks_like_a_header_or_like_counts_stays(tmp_path):
    assert len(read_shape(saved(tmp_path, "0,1\n0.5,0.5\n1,0\n")).points) == 3
    t = np.arange(12) * np.pi / 6
    np.savetxt(tmp_path / "circle.dat", np.c_[5 + np.cos(t), 5 + np.sin(t)])
    assert len(read_shape(tmp_path / "circle.dat").points) == 12


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.node", rows("{i} {x} {y} {z}"), "format .node is not supported"),
        ("a.k", "*NODE\n" + rows() + "*END\n", "format .k is not supported"),
        ("a.dat", "ZONE I=5, DATAPACKING=BLOCK\n" + rows(), "Tecplot"),
    ],
)
def test_another_format_is_not_guessed_at(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=cause):
        read_shape(tmp_path / name)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("", "1,2,4,6"),
        ("x_old,x_new,y_old,y_new", "1,4,2,6"),
        ("NewX,NewY,OldX,OldY", "4,6,1,2"),
        ("x,y,dx,dy", "1,2,3,4"),
    ],
)
def test_landmarks_follow_their_header(tmp_path, header, row):
    assert read_landmarks(saved(tmp_path, f"{header}\n{row}\n")).tolist() == [[1, 2, 4, 6]]


def test_a_plane_of_zeros_is_2d(tmp_path):
    assert np.array_equal(read_shape(saved(tmp_path, rows("{x} {y} 0"))).points, POINTS[:, :2])


def test_a_table_keeps_every_numeric_column(tmp_path):
    path = saved(tmp_path, "id,name,x0,y0,x1,y1\n" + rows("{i},nose,{x},{y},{z},{x}"))
    assert np.array_equal(read_table(path), POINTS[:, [0, 1, 2, 0]])


def test_npy(tmp_path):
    path = tmp_path / "points.npy"
    np.save(path, POINTS)
    assert np.array_equal(read_shape(path).points, POINTS)
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(InputError, match="cut off"):
        read_shape(path)
    np.save(path, POINTS.astype(object))
    with pytest.raises(InputError, match="not a .npy file of numbers"):
        read_shape(path)


@pytest.mark.parametrize(("name", "cause"), [("absent.txt", "No such file"), (".", "folder")])
def test_what_is_not_a_file(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        read_shape(tmp_path / name)
