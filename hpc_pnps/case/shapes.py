"""The solids of each pore shape, as polygons in the (r, z) half-plane."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import shapely

from hpc_pnps.case.layout import Point
from hpc_pnps.case.schema import HOLES, Membrane, Pore, Reservoir
from hpc_pnps.case.section import GRID_NM
from hpc_pnps.errors import InputError

SMALLEST_PART_NM = 0.01
MOST_OUTLINE_POINTS = 2000


@dataclass(frozen=True)
class Solids:
    pore: shapely.Geometry  # the DNA, the outline or the coating; may be empty
    membrane: shapely.Geometry
    channel: shapely.Polygon  # the water that the pore encloses
    box: shapely.Polygon
    membrane_z_nm: tuple[float, float]


def solids_of(pore: Pore, membrane: Membrane, reservoir: Reservoir) -> Solids:
    low, high = (round(membrane.center_nm + s * membrane.thickness_nm / 2, 6) for s in (-1, 1))
    if pore.shape in HOLES:
        body = _holed_membrane(pore, membrane, reservoir, low, high)
    elif pore.shape == "dna":
        _smaller("pore.radius_nm", pore.radius_nm, "pore.outer_radius_nm", pore.outer_radius_nm)
        end = pore.length_nm / 2
        body = shapely.box(pore.radius_nm, -end, pore.outer_radius_nm, end)
    else:
        body = outline_polygon(pore.outline)
    body = shapely.set_precision(body, GRID_NM)
    _, bottom, outer, top = body.bounds
    if pore.shape not in HOLES:
        name = "pore.outer_radius_nm" if pore.shape == "dna" else "the outline's largest r"
        _smaller(name, outer, "reservoir.radius_nm", reservoir.radius_nm)
    name = "the outline's height" if pore.shape == "outline" else "pore.length_nm"
    _smaller(name, top - bottom, "reservoir.height_nm", reservoir.height_nm)
    if low < bottom - GRID_NM or high > top + GRID_NM:
        raise InputError(
            f"membrane.thickness_nm: the membrane (z = {low:g} to {high:g} nm) reaches past the "
            f"pore (z = {bottom:g} to {top:g} nm). Make it thinner, move membrane.center_nm, or "
            "lengthen the pore."
        )

    middle, reach = (bottom + top) / 2, reservoir.radius_nm
    box = shapely.box(0, middle - reservoir.height_nm / 2, reach, middle + reservoir.height_nm / 2)
    beside = shapely.get_parts(shapely.box(0, bottom, reach, top) - body)
    channel = min(beside, key=lambda part: part.bounds[0])
    if pore.shape in HOLES:
        sheet = _under_coating(body, box, pore)
        return Solids(body - sheet, sheet, channel, box, (low, high))
    pieces = shapely.get_parts(shapely.box(0, low, reach, high) - body)
    outside = [piece for piece in pieces if not channel.intersects(piece.representative_point())]
    return Solids(body, shapely.MultiPolygon(outside), channel, box, (low, high))


def outline_polygon(points: Sequence[Point], lines: Sequence[int] = ()) -> shapely.Polygon:
    """In either direction, closed or open. `lines` number the points for messages."""

    def place(index: int) -> str:
        return f"line {lines[index]}" if lines else f"point {index + 1}"

    if len(points) > MOST_OUTLINE_POINTS:
        raise InputError(
            f"the outline has {len(points)} points; the limit is {MOST_OUTLINE_POINTS}. "
            "Thin it out."
        )
    for index, (r, _) in enumerate(points):
        if r < SMALLEST_PART_NM:
            raise InputError(
                f"the outline has r = {r:g} nm at {place(index)}. Give the solid on one side of "
                f"the axis, at r ≥ {SMALLEST_PART_NM} nm, and check the columns and their unit."
            )
    if len(set(points)) < 3 or shapely.MultiPoint(points).convex_hull.area < SMALLEST_PART_NM**2:
        raise InputError(
            "pore.outline encloses no area. Give at least three corners of the pore's solid, "
            "as a file or as [[r, z], ...]."
        )
    polygon = shapely.Polygon(points)
    if not polygon.is_valid:
        sides = shapely.linestrings(list(zip(points, [*points[1:], points[0]], strict=True)))
        real = [i for i, side in enumerate(sides) if side.length > 0]
        pairs = shapely.STRtree(sides[real]).query(sides[real], "intersects").T
        apart = [(real[i], real[j]) for i, j in pairs if 1 < j - i < len(real) - 1]
        where = "sides from {} and {}".format(*map(place, min(apart))) if apart else "sides"
        raise InputError(
            f"the outline crosses itself: the {where} meet. List the points in order around it."
        )
    # Points on a straight side would only force small cells.
    return shapely.normalize(shapely.simplify(shapely.normalize(polygon), GRID_NM))


def with_corners_at(shape: shapely.Geometry, heights: Iterable[float]) -> shapely.Geometry:
    """The same shape, with a vertex wherever its boundary crosses one of these heights."""
    if shape.is_empty:
        return shape
    inner, _, outer, _ = shape.bounds
    for z in heights:
        crossings = shape.boundary & shapely.LineString([(inner - 1, z), (outer + 1, z)])
        shape = shapely.snap(
            shape, shapely.multipoints(shapely.get_coordinates(crossings)), 2 * GRID_NM
        )
    return shape


def _holed_membrane(
    pore: Pore, membrane: Membrane, reservoir: Reservoir, low: float, high: float
) -> shapely.Polygon:
    if pore.length_nm != membrane.thickness_nm:
        raise InputError(
            f"pore.length_nm = {pore.length_nm:g} and membrane.thickness_nm = "
            f"{membrane.thickness_nm:g} differ, but a {pore.shape} is a hole through the "
            "membrane. Give only one of them."
        )
    narrow, wide, reach = pore.radius_nm, pore.wide_radius_nm, reservoir.radius_nm
    _smaller("pore.radius_nm", narrow + pore.coating_nm, "reservoir.radius_nm", reach)
    if pore.shape != "cylinder":
        if wide < narrow:
            _smaller("pore.radius_nm", narrow, "pore.wide_radius_nm", wide)
        _smaller("pore.wide_radius_nm", wide + pore.coating_nm, "reservoir.radius_nm", reach)
    wall = {
        "cylinder": [(narrow, low), (narrow, high)],
        "cone": [(narrow, low), (wide, high)],
        "hourglass": [(wide, low), (narrow, membrane.center_nm), (wide, high)],
    }[pore.shape]
    return shapely.Polygon([*wall, (reach, high), (reach, low)])


def _under_coating(body: shapely.Polygon, box: shapely.Polygon, pore: Pore) -> shapely.Geometry:
    if pore.coating_nm == 0:
        return body
    _smaller("twice pore.coating_nm", 2 * pore.coating_nm, "pore.length_nm", pore.length_nm)
    if pore.coating_nm < SMALLEST_PART_NM:
        raise InputError(f"pore.coating_nm must be 0 or at least {SMALLEST_PART_NM} nm.")
    _, low, reach, high = body.bounds
    endless = body | shapely.box(reach, low, 2 * reach + pore.coating_nm, high)
    return shapely.set_precision(
        endless.buffer(-pore.coating_nm, join_style="mitre") & box, GRID_NM
    )


def _smaller(key: str, value: float, other_key: str, other: float) -> None:
    if value > other - SMALLEST_PART_NM + GRID_NM:
        raise InputError(
            f"{key} ({value:g} nm) must be smaller than {other_key} ({other:g} nm), by at least "
            f"{SMALLEST_PART_NM} nm. Lower the first or raise the second."
        )
