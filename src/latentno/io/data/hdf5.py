"""HDF5, and NetCDF 4, which is HDF5 with conventions."""

import contextlib
import importlib
import posixpath
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from latentno.io.data import netcdf
from latentno.io.data.stored import Stored

_FILTERS = {4: "szip", 307: "bzip2", 32001: "Blosc", 32004: "LZ4", 32013: "ZFP", 32015: "zstd"}
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
_MOST_LINKS = 16


def read(path: Path, resources: ExitStack, *, is_netcdf: bool = False) -> Iterator[Stored]:
    import h5py

    file = resources.enter_context(h5py.File(path, "r"))
    is_netcdf = is_netcdf or "_NCProperties" in file.attrs

    def described(name: str, node: Any) -> Stored | None:
        if isinstance(node, h5py.Group):
            return None
        if netcdf.text_of(node.attrs.get("NAME", "")).startswith(_BARE_DIMENSION):
            return None
        labels = (posixpath.basename(name),) if node.is_scale and node.ndim == 1 else None
        attributes = {key: node.attrs[key] for key in netcdf.ATTRIBUTES if key in node.attrs}
        return netcdf.variable(
            name.replace("_nc4_non_coord_", ""),
            node,
            node.__getitem__,
            labels or tuple(map(_label, node.dims)),
            attributes,
            is_netcdf=is_netcdf,
        )

    yield from walk(path, file, described)


def _label(dimension: Any) -> str:
    return dimension.label or (dimension[0].name.lstrip("/") if len(dimension) else "")


def walk(path: Path, file: Any, described: Callable[[str, Any], Stored | None]) -> Iterator[Stored]:
    """What `described` makes of each dataset and group; a group that it passes over is entered.

    Names that start with "#" are a program's own, such as MATLAB's "#refs#".
    """
    import h5py

    pending, entered = [("", file)], {file["/"].id}
    while pending:
        prefix, group = pending.pop(0)
        for key in (key for key in group if not key.startswith("#")):
            name = prefix + key
            if obstacle := _link_obstacle(file, posixpath.join(group.name, key)):
                yield Stored.unreadable(name, obstacle, is_link=True)
            elif isinstance(node := group[key], h5py.Group):
                if array := described(name, node):
                    yield array
                elif node.id not in entered:
                    entered.add(node.id)
                    pending.append((f"{name}/", node))
            elif getattr(node, "shape", None) is not None and (array := described(name, node)):
                obstacle = _storage_obstacle(path, node)
                yield Stored.unreadable(name, obstacle) if obstacle else array


def _link_obstacle(file: Any, name: str) -> str:
    """Links within the file are followed. No other file is opened because one names it."""
    import h5py

    done, rest, followed = "/", name.split("/"), 0
    while rest and followed < _MOST_LINKS:
        part = rest.pop(0)
        if part in ("", "."):
            continue
        link = file[done].get(part, getlink=True) if isinstance(file[done], h5py.Group) else None
        if isinstance(link, h5py.ExternalLink):
            return (
                f"is a link to {link.path} in {link.filename}, and links to other files are not "
                "followed. Copy its contents into this file."
            )
        if link is None:
            break
        if isinstance(link, h5py.SoftLink):
            done, rest, followed = (
                "/",
                posixpath.join(done, link.path).split("/") + rest,
                followed + 1,
            )
        else:
            done = posixpath.join(done, part)
    else:
        if not rest:
            return ""
    return "is a link that leads nowhere. Save the array itself under that name."


def _storage_obstacle(path: Path, dataset: Any) -> str:
    from h5py import h5z

    if dataset.is_virtual:
        # HDF5 gives the fill value for a source that is not there.
        for source in {source.file_name for source in dataset.virtual_sources()} - {"."}:
            if not (path.parent / source).exists():
                return f"takes its values from {source}, which is missing. Put it beside this file."
    properties = dataset.id.get_create_plist()
    for index in range(properties.get_nfilters()):
        code = properties.get_filter(index)[0]
        if not h5z.filter_avail(code):
            with contextlib.suppress(ImportError):
                importlib.import_module("hdf5plugin")
        if not h5z.filter_avail(code):
            return (
                f"is compressed with {_FILTERS.get(code, f'filter {code}')}, which h5py alone "
                "cannot undo. Run pip install hdf5plugin, or save it with zlib compression."
            )
    return ""
