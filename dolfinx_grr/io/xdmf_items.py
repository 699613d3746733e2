"""The arrays of an XDMF file, which stand in its text or in an HDF5 file beside it."""

import re
import shutil
import xml.etree.ElementTree as ET
from collections.abc import Sequence
from html import escape
from pathlib import Path

import h5py
import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.io.atomic import replacing
from dolfinx_grr.io.parsing import numbers

type Items = dict[ET.Element, Array]


def load_items(root: ET.Element, path: Path) -> tuple[Items, list[Path]]:
    """The values of each DataItem of the file at `path`, and the HDF5 files that they came from."""
    data, loaded = {}, dict[tuple[Path, str], Array]()
    for item in root.iter("DataItem"):
        text, storage = (item.text or "").strip(), item.get("Format", "XML")
        if item.get("ItemType", "Uniform") != "Uniform" or "Reference" in item.attrib or storage not in ("XML", "HDF"):
            raise ValueError("it has a DataItem that is neither plain XML nor plain HDF5: save it with one of those")
        if storage == "XML":
            # DOLFINx gives no type for tags, and XDMF's default is float.
            values = numbers(text.encode(), float if re.search("[^-\\d\\s]", text) else int, 1)
        else:
            file, _, dataset = text.rpartition(":")
            key = ((path.parent / file).resolve(), dataset)
            if not key[0].is_file():
                raise ValueError(f"its data file {path.parent / file} is missing")
            if key not in loaded:
                try:
                    with h5py.File(key[0], "r") as heavy:
                        loaded[key] = heavy[dataset][()]
                except (OSError, KeyError) as error:
                    raise ValueError(f"its data file {file} is cut off, damaged or in use ({error})") from None
            values = loaded[key]
        data[item] = values.reshape([int(size) for size in item.attrib["Dimensions"].split()])
    return data, [file for file, _ in loaded]


def unlisted_data(root: ET.Element, files: list[Path]) -> list[str]:
    """The datasets of these HDF5 files to which no item of the tree refers."""
    listed, found = _dataset_names("\n".join(item.text or "" for item in root.iter("DataItem"))), []
    for path in files:
        with h5py.File(path, "r") as file:
            found += [name for name in _datasets(file) if name not in listed]
    return found


def save(path: Path, root: ET.Element, data: Items, sources: Sequence[Path] = ()) -> None:
    """Write the tree with the values of its items, whole or not at all.

    The .h5 file also gets all else that the HDF5 files `sources` hold, and keeps what it held besides the old mesh.
    """
    heavy, datasets = path.with_suffix(".h5"), dict[str, Array]()
    for item, values in data.items():
        if item.get("Format") == "HDF":
            name = (item.text or "").strip().rpartition(":")[2]
            while name in datasets and not np.array_equal(datasets[name], values, equal_nan=True):
                name += "_"  # It came from another HDF5 file.
            item.text, datasets[name] = f"{heavy.name}:{name}", values
        else:
            item.text = "\n".join(" ".join(map(repr, row)) for row in values.reshape(len(values), -1).tolist())
    ET.register_namespace("xi", next((e.tag[1:].partition("}")[0] for e in root.iter() if "}" in e.tag), "xi"))
    ET.indent(root)
    text = ET.tostring(root, encoding="utf-8", xml_declaration=True)
    spare = None
    with replacing(path) as scratch:
        scratch.write_bytes(text)
        if datasets:
            with replacing(heavy) as heavy_scratch:
                with h5py.File(heavy_scratch, "w") as file:
                    for name, values in datasets.items():
                        file[name] = values
                    for source in sources:
                        _carry_over(source, file, set())
                    _carry_over(heavy, file, _dataset_names(path.read_text("latin-1") if path.is_file() else ""))
                spare = _set_aside(path, heavy, text)
    if spare:
        spare.unlink()


def _dataset_names(text: str) -> set[str]:
    """The datasets to which the text of an XDMF file, or of its items, refers."""
    return {name.strip().strip("/") for name in re.findall(r":([^:<>\n]+)(?=\s*</DataItem|\s*$)", text, re.MULTILINE)}


def _datasets(file: h5py.File) -> list[str]:
    names: list[str] = []
    file.visititems(lambda name, item: names.append(name) if isinstance(item, h5py.Dataset) else None)
    return names


def _carry_over(path: Path, new: h5py.File, skipped: set[str]) -> None:
    """Copy the datasets, links and attributes that `new` lacks from the HDF5 file at `path`, if it is one."""

    def copy(old: h5py.Group, group: h5py.Group) -> None:
        group.attrs.update({key: old.attrs[key] for key in old.attrs if key not in group.attrs})
        for name in old:
            if not isinstance(link := old.get(name, getlink=True), h5py.HardLink):
                if name not in group:
                    group[name] = link
            elif isinstance(item := old[name], h5py.Group):
                kept = [f"{item.name}/{inner}".strip("/") not in skipped for inner in _datasets(item)]
                if (any(kept) or not kept) and not isinstance(group.get(name), h5py.Dataset):
                    copy(item, group.require_group(name))
            elif item.name.strip("/") not in skipped:
                if name not in group:
                    old.copy(item, group, name)
                group[name].attrs.update({key: item.attrs[key] for key in item.attrs if key not in group[name].attrs})

    if path.is_file() and h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            copy(file, new)


def _set_aside(path: Path, heavy: Path, text: bytes) -> Path | None:
    """Point the XDMF file at `path` to a second name of its data, and return that name.

    Two files cannot be replaced in one step. This way the old mesh stays readable if the writer is killed between
    them. There is no need when the new `text` is the same, as it is for another morph of the same mesh.
    """
    old = path.read_bytes() if path.is_file() and heavy.is_file() else text
    spare = heavy.with_name(f".{heavy.stem}.old.h5")
    reference, renamed = (f"{escape(file.name, quote=False)}:".encode() for file in (heavy, spare))
    if old == text or reference not in old:
        return spare if spare.is_file() and renamed in old else None
    spare.unlink(missing_ok=True)
    try:
        spare.hardlink_to(heavy.resolve())
    except OSError:
        shutil.copyfile(heavy, spare)
    with replacing(path) as scratch:
        scratch.write_bytes(old.replace(reference, renamed))
    return spare
