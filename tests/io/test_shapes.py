"""Masks that were drawn as shapes."""

import json
from pathlib import Path

import numpy as np
import pyogrio.raw
import pyproj
import pytest
import roifile
import shapely
import tifffile
from rasterio import Affine

from tiled_nlgmm import InputError

from ..images import box_mask, hills
from .files import TRANSFORM, inpainted, write_geotiff

pytestmark = pytest.mark.usefixtures("in_tmp_path")
HOLE, OTHER = box_mask((96, 96), (40, 52, 12, 20)), box_mask((96, 96), (5, 10, 10, 10))
Y, X = np.indices(HOLE.shape) + 0.5


def write_geojson(*geometries, properties=None, **more):
    features = [
        {"type": "Feature", "properties": properties, "geometry": each.__geo_interface__ | more}
        for each in geometries
    ]
    Path("mask.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return "mask.geojson"


def filled_by(mask, source=None, **options):
    inpainted(source or write_geotiff("in.tif", hills()), mask=mask, **options)
    return tifffile.imread("filled.tif") > 0


def write_layer(path, crs, layer=None):
    move = pyproj.Transformer.from_crs(32631, crs or 32631, always_xy=True).transform
    boxes = [shapely.box(52, 40, 72, 52), shapely.box(10, 5, 20, 15)]
    boxes = shapely.transform(boxes, lambda x, y: move(*TRANSFORM * (x, y)), interleaved=False)
    columns = [np.array(["cloud", "été"], object), np.array([3.0, 4.0])]
    options = {"geometry_type": "Polygon", "crs": crs, "layer": layer, "encoding": "UTF-8"}
    pyogrio.raw.write(path, shapely.to_wkb(boxes), columns, ["Kind", "code"], **options)
    return path


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
@pytest.mark.parametrize(
    ("path", "crs"),
    [("a.shp", "EPSG:32631"), ("a.shp", None), ("a.gpkg", "EPSG:4326"), ("a.shp.zip", "EPSG:3857")],
)
def test_shapefiles_and_geopackages(path, crs):
    np.testing.assert_array_equal(filled_by(write_layer(path, crs)), HOLE | OTHER)


def test_features_are_picked_by_attribute():
    path = write_layer("a.gpkg", "EPSG:32631", "clouds")
    for condition, wanted in (("kind=Cloud,haze", HOLE), ("code=4", OTHER), ("Kind!=été", HOLE)):
        np.testing.assert_array_equal(filled_by(path, mask_where=condition), wanted)
    with pytest.raises(InputError, match="takes cloud, été"):
        filled_by(path, mask_where="kind=snow")
    with pytest.raises(InputError, match="can use: Kind, code, layer"):
        filled_by(path, mask_where="class=cloud")
    write_geojson(shapely.box(52, 40, 72, 52), properties={"classification": {"name": "Fold"}})
    np.testing.assert_array_equal(filled_by("mask.geojson", mask_where="class=fold"), HOLE)


def test_a_geopackage_may_still_hold_a_raster():
    write_geotiff("mask.gpkg", HOLE.astype("u1"), driver="GPKG")
    np.testing.assert_array_equal(filled_by("mask.gpkg"), HOLE)


def test_lines_and_points_have_a_width():
    write_geojson(shapely.LineString([(10, 20), (80, 20)]), shapely.Point(50, 60))
    wanted = (np.hypot(X - X.clip(10, 80), Y - 20) < 3) | (np.hypot(X - 50, Y - 60) < 3)
    np.testing.assert_array_equal(
        filled_by("mask.geojson", mask_width=6, mask_crs="pixels"), wanted
    )


@pytest.mark.parametrize(
    ("crs", "transform", "boxes"),
    [
        (4326, Affine(0.1, 0, 12, 0, -0.1, 46), [(15, 42, 17, 44)]),
        (3413, Affine(15000, 0, -5e5, 0, -15000, -1e6), [(-60, 76, -30, 78)]),
        (3413, Affine(2e4, 0, -9.55e5, 0, -2e4, 9.6e5), [(-180, 86, 180, 90)]),
        (
            4326,
            Affine(3.75, 0, 0, 0, -1, 48),
            [(20, 10, 40, 20), (-100, 10, -80, 20), (-9, 0, 9, 5)],
        ),
        (32660, Affine(3000, 0, 7e5, 0, -3000, 1e6), [(179.5, 7, 180, 8), (-180, 7, -179.5, 8)]),
        (32631, Affine(3000, 0, 4e5, 0, -3000, 5e6), [(-170, -80, 3, 80)]),
    ],
)
def test_edges_are_straight_in_degrees_anywhere_on_the_globe(crs, transform, boxes):
    source = write_geotiff("in.tif", hills(), crs=crs, transform=transform)
    write_geojson(*shapely.box(*np.transpose(boxes)), properties={"classification": "cloud"})
    lon, lat = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(*transform * (X, Y))
    lon = (lon + 180) % 360 - 180
    wanted = np.any([(w < lon) & (lon < e) & (s < lat) & (lat < n) for w, s, e, n in boxes], axis=0)
    assert wanted.sum() > 100
    assert (filled_by("mask.geojson", source) != wanted).sum() <= 2


def test_a_polygon_drawn_across_the_antimeridian_takes_the_short_way():
    source = write_geotiff("in.tif", hills(), crs=4326, transform=Affine(0.1, 0, 174, 0, -0.1, 10))
    write_geojson(shapely.Polygon([(179.2, 6), (-178.8, 6), (-178.8, 4.8), (179.2, 4.8)]))
    np.testing.assert_array_equal(filled_by("mask.geojson", source), HOLE)


def test_degrees_that_miss_the_image_are_not_taken_for_pixels():
    with pytest.raises(InputError, match="--mask-crs"):
        filled_by(write_geojson(shapely.box(15.2, 42.1, 17.3, 44.6)))
    summary = inpainted("in.tif", mask=write_geojson(shapely.box(52, 40, 72, 52)))
    assert (summary.filled, "only if it is in pixels" in summary.notes[0]) == (240, True)


@pytest.fixture
def stack():
    tifffile.imwrite("in.ome.tif", np.tile(hills(), (2, 3, 1, 1)), metadata={"axes": "TZYX"})
    return "in.ome.tif"


def test_a_qupath_annotation_keeps_its_plane(stack):
    box, properties = shapely.box(52, 40, 72, 52), {"objectType": "annotation"}
    write_geojson(box, properties=properties, plane={"c": -1, "z": 2, "t": 1})
    assert filled_by("mask.geojson", stack).sum((2, 3)).tolist() == [[0, 0, 0], [0, 0, 240]]
    write_geojson(box, properties=properties, plane={"c": -1, "z": 3, "t": 0})
    with pytest.raises(InputError, match="no such plane"):
        filled_by("mask.geojson", stack)


def roi(kind, top, left, bottom, right, **more):
    box = {"top": top, "left": left, "bottom": bottom, "right": right}
    return roifile.ImagejRoi(roitype=roifile.ROI_TYPE[kind], **box, **more)


def test_imagej_rois(stack):
    polygon = roifile.ImagejRoi.frompoints([[10, 5], [20, 5], [20, 15], [10, 15]], name="a")
    polygon.tofile("one.roi")
    np.testing.assert_array_equal(filled_by("one.roi"), OTHER)
    rois = [
        roi("RECT", 40, 52, 52, 72, name="b", position=2),
        roi("OVAL", 20, 20, 40, 40, name="c", z_position=1, t_position=2),
        roi("LINE", 0, 0, 0, 0, name="d", x1=9, y1=80, x2=60, y2=80, stroke_width=3, position=6),
    ]
    roifile.roiwrite("RoiSet.zip", rois)
    filled = filled_by("RoiSet.zip", stack)
    np.testing.assert_array_equal(filled[0], [HOLE & False, HOLE, HOLE & False])
    np.testing.assert_array_equal(filled[1, 0], np.hypot(X - 30, Y - 30) < 10)
    assert filled[1, 2, :, 30].nonzero()[0].tolist() == [79, 80, 81]
