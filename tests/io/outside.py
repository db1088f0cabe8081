"""A file as other programs see it, to hold an output to its input."""

import warnings

import netCDF4
import numpy as np
import ome_types
import rasterio
import tifffile
import zarr
from PIL import Image

STORAGE = {
    "id",
    "big_endian",
    "dimension_order",
    "interleaved",
    "tiff_data_blocks",
    "bin_data_blocks",
    "metadata_only",
    "uuid",
}
DERIVED = (
    "STATISTICS_",
    "OVR_",
    "TIFFTAG_XRES",
    "TIFFTAG_YRES",
    "TIFFTAG_RES",
    "TIFFTAG_IMAGEDESC",
)


def flat(value, prefix):
    if isinstance(value, dict | list):
        items = value.items() if isinstance(value, dict) else enumerate(value)
        return {
            key: leaf
            for name, each in items
            if name not in STORAGE
            for key, leaf in flat(each, (*prefix, name)).items()
        }
    return {prefix: str(value)}


def by_rasterio(path):
    with rasterio.open(path) as file:
        seen = {
            ("CRS",): file.crs or file.gcps[1],
            ("transform",): not file.transform.is_identity and np.round(file.transform, 9).tolist(),
            ("GCPs",): [(each.row, each.col, each.x, each.y) for each in file.gcps[0]],
            ("RPCs",): file.rpcs and file.rpcs.to_dict(),
            ("nodata",): file.nodata is not None and str(file.nodata),
            ("scale and offset",): (set(file.scales), set(file.offsets)) != ({1}, {0})
            and (file.scales, file.offsets),
            ("units",): any(file.units) and file.units,
            ("names",): any(file.descriptions) and file.descriptions,
            ("bit depth",): file.tags(1, ns="IMAGE_STRUCTURE").get("NBITS"),
            ("pyramid",): file.driver == "GTiff" and bool(file.overviews(1)),
            ("colour table",): file.colorinterp[0].name == "palette" and file.colormap(1),
            ("alpha",): file.colorinterp[-1].name == "alpha",
        }
        for band in (0, *file.indexes):
            tags = file.tags(band).items()
            seen |= {
                ("tags", band, name): text
                for name, text in tags
                if not name.startswith(DERIVED) and text not in ("tifffile.py", "Area")
            }
    return {key: value for key, value in seen.items() if value}


def by_pillow(path):
    with Image.open(path) as picture:
        exif = picture.getexif()
        seen = {("ICC",): picture.info.get("icc_profile"), ("XMP",): picture.info.get("xmp")}
        seen |= {
            ("pixel size",): min(dpi := picture.info.get("dpi", [0])) > 1
            and np.round(np.array(dpi, float), 1).tolist()
        }
        seen |= {("EXIF", code): str(value) for code, value in exif.get_ifd(0x8769).items()}
        seen |= {("tags", code): exif.get(code) for code in (271, 272, 306, 315, 33432)}
    return {key: value for key, value in seen.items() if value}


def by_netcdf(group):
    seen = flat(vars(group), (group.path,))
    for name, variable in group.variables.items():
        variable.set_auto_maskandscale(False)
        seen |= flat(vars(variable), (name,)) | {
            (name, "type"): (variable.dimensions, str(variable.dtype))
        }
        seen |= {(name, "values"): str(variable[...].tolist())} if variable.ndim < 2 else {}
    for child in group.groups.values():
        seen |= by_netcdf(child)
    return seen


def by_ngff(path):
    group = zarr.open_group(path, mode="r")
    group = group["0"] if isinstance(group["0"], zarr.Group) else group
    attrs = dict(group.attrs.get("ome", group.attrs))
    scales = attrs["multiscales"][0]
    seen = flat(scales["axes"], ("axes",)) | flat(attrs.get("omero", {}), ("omero",))
    step = scales["datasets"][0]["coordinateTransformations"][0]["scale"]
    return seen | {("pixel size",): step, ("pyramid",): len(scales["datasets"]) > 1 or None}


def view(path):
    """By keys whose first or last part is what a note would call it."""
    path = str(path)
    if path.endswith(".nc"):
        with netCDF4.Dataset(path) as file:
            return by_netcdf(file)
    if path.endswith(".zarr"):
        return by_ngff(path)
    seen = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if path.endswith((".tif", ".tiff", ".svs")):
            with tifffile.TiffFile(path) as tiff:
                page = tiff.pages.first
                seen["zero is white",] = page.photometric == 0 or None
                seen["premultiplied",] = page.extrasamples[-1:] == (1,) or None
                seen["CMYK",] = page.photometric == 5 or None
                if tiff.is_ome:
                    return seen | flat(
                        ome_types.from_tiff(path).model_dump(exclude_unset=True), ("OME",)
                    )
        for reader in (by_rasterio, by_pillow):
            try:
                seen |= reader(path)
            except (OSError, ValueError):  # each lacks some codecs and types
                continue
    return seen


def unnamed_differences(source, output, notes):
    before, after, said = view(source), view(output), " ".join(notes)
    changed = [
        key for key, value in before.items() if value is not None and after.get(key) != value
    ]
    return {
        key: (before[key], after.get(key))
        for key in changed
        if not (key[0] in said or str(key[-1]) in said.replace(",", " ").split())
    }
