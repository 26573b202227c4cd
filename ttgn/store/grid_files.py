"""Fields on a tensor grid as VTK and NetCDF files."""

import base64
import xml.etree.ElementTree as xml
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ttgn.store.folder import atomic

VTK_AXES = 3


@dataclass(frozen=True)
class Gridded:
    """Every field has the axes of `lines`, in order. The last of them is the `time`, if one is named."""

    lines: dict[str, np.ndarray]
    time: str | None
    fields: dict[str, np.ndarray]
    attributes: dict[str, str | float]


def write_netcdf(path: Path, data: Gridded) -> list[Path]:
    """With the axes reversed, since readers expect the time first and x last."""
    from scipy.io import netcdf_file

    def encoded(text: str) -> str:
        return text.encode().decode("latin-1")  # The format has UTF-8, and SciPy writes Latin-1.

    axes = [encoded(name) for name in reversed(data.lines)]
    with atomic(path) as file:
        dataset = netcdf_file(file, "w", version=2)
        for name, line in zip(axes, reversed(data.lines.values())):
            dataset.createDimension(name, len(line))
            dataset.createVariable(name, "d", [name])[:] = line
        for name, values in data.fields.items():
            dataset.createVariable(encoded(name), "d", axes)[...] = values.T
        for name, value in data.attributes.items():
            setattr(dataset, encoded(name), value.encode() if isinstance(value, str) else np.float64(value))
        dataset.flush()
    return [path]


def write_vtk(path: Path, data: Gridded) -> list[Path]:
    """A .vtr file holds one time, so `path` gets the last. The series is a .pvd file that lists one for each."""
    if data.time is None or len(data.lines) == 1:
        _write_xml(path, _rectilinear(data.lines, data.fields, data.attributes))
        return [path]
    space = {name: line for name, line in data.lines.items() if name != data.time}
    series = xml.Element("VTKFile", type="Collection", version="1.0")
    collection = xml.SubElement(series, "Collection")
    for index, time in enumerate(data.lines[data.time].tolist()):
        fields = {name: values[..., index] for name, values in data.fields.items()}
        step = _rectilinear(space, fields, data.attributes | {"TimeValue": time})
        step_path = path.with_name(f"{path.stem}_{index:04}.vtr")
        _write_xml(step_path, step)
        xml.SubElement(collection, "DataSet", timestep=repr(time), file=step_path.name)
    _write_xml(path, step)
    _write_xml(path.with_suffix(".pvd"), series)
    return [path, path.with_suffix(".pvd")]


def _rectilinear(
    lines: Mapping[str, np.ndarray], fields: Mapping[str, np.ndarray], attributes: Mapping[str, str | float]
) -> xml.Element:
    axes = [*lines.items(), *[("unused", np.zeros(1))] * (VTK_AXES - len(lines))]
    extent = " ".join(f"0 {len(line) - 1}" for _, line in axes)
    root = xml.Element(
        "VTKFile", type="RectilinearGrid", version="1.0", byte_order="LittleEndian", header_type="UInt64"
    )
    grid = xml.SubElement(root, "RectilinearGrid", WholeExtent=extent)
    notes = xml.SubElement(grid, "FieldData")
    for name, value in attributes.items():
        _add_array(notes, name, value if isinstance(value, str) else np.array(value)).set("NumberOfTuples", "1")
    piece = xml.SubElement(grid, "Piece", Extent=extent)
    point_data = xml.SubElement(piece, "PointData", Scalars=next(iter(fields)))
    for name, values in fields.items():
        _add_array(point_data, name, values)
    coordinates = xml.SubElement(piece, "Coordinates")
    for name, line in axes:
        _add_array(coordinates, name, line)
    return root


def _add_array(parent: xml.Element, name: str, values: np.ndarray | str) -> xml.Element:
    if isinstance(values, str):
        tag, kind, raw = "Array", "String", values.encode() + b"\0"
    else:
        tag, kind, raw = "DataArray", "Float64", values.astype("<f8").tobytes(order="F")
    array = xml.SubElement(parent, tag, type=kind, Name=name, format="binary")
    array.text = base64.b64encode(len(raw).to_bytes(8, "little") + raw).decode()
    return array


def _write_xml(path: Path, root: xml.Element) -> None:
    xml.indent(root)
    with atomic(path) as file:
        xml.ElementTree(root).write(file, encoding="utf-8", xml_declaration=True)
