"""An estimate in the Earth's frame, as a surveyor would have it: east, north and up at the first craft."""

import numpy as np
from scipy.spatial.transform import Rotation

from aff_ground.tables.orbit_axes import sigmas_along
from aff_onboard.arrays import Floats

# For users; never read back.
LOCAL_COLUMNS = {
    "position_m": ("east_m", "north_m", "up_m"),
    "position_sigma_m": ("sigma_east_m", "sigma_north_m", "sigma_up_m"),
    "pointing_rad": ("heading_rad", "local_pitch_rad"),
    "pointing_sigma_rad": ("sigma_heading_rad", "sigma_local_pitch_rad"),
    "origin": ("origin_latitude_rad", "origin_longitude_rad", "origin_height_m"),
}


def geodetic(place_m: Floats) -> Floats:
    """Latitude, longitude and height on the WGS 84 ellipsoid; NaN where the place is."""
    import erfa  # only the Earth's frame needs it

    result, known = np.full_like(place_m, np.nan), np.isfinite(place_m).all(axis=-1)
    longitude_rad, latitude_rad, height_m = erfa.gc2gd(erfa.WGS84, place_m[known])
    result[known] = np.stack([latitude_rad, longitude_rad, height_m], axis=-1)
    return result


def origin_of(fields: dict[str, Floats]) -> Floats:
    """The first craft's geodetic place at each epoch. It is the same in every row that has it."""
    return geodetic(np.fmax.reduce(fields["orbit"][..., :3], axis=1))


def local_axes(origin: Floats) -> Floats:
    """For each geodetic place, a matrix with east, north and up as its rows."""
    (cos_lat, cos_lon), (sin_lat, sin_lon) = np.cos(origin[:, :2].T), np.sin(origin[:, :2].T)
    east = np.stack([-sin_lon, cos_lon, 0 * cos_lon], axis=-1)
    up = np.stack([cos_lat * cos_lon, cos_lat * sin_lon, sin_lat], axis=-1)
    return np.stack([east, np.cross(up, east), up], axis=-2)


def local_fields(fields: dict[str, Floats]) -> dict[str, Floats]:
    """Those of LOCAL_COLUMNS, from a `Poses`' own, and in the same shape."""
    origin = origin_of(fields)
    axes = local_axes(origin)[:, None]
    values = (
        np.matvec(axes, fields["position_m"]),
        sigmas_along(axes, fields["position_sigma_m"], fields["position_correlation"]),
        *_pointing(axes, fields["quaternion_xyzw"], fields["attitude_sigma_rad"]),
        origin[:, None].repeat(fields["position_m"].shape[1], axis=1),
    )
    return dict(zip(LOCAL_COLUMNS, values, strict=True))


def _pointing(axes: Floats, quaternion_xyzw: Floats, sigma_rad: Floats) -> tuple[Floats, Floats]:
    """The body's u axis: clockwise from north, and above the horizon. Its sigmas take v's and w's as independent."""
    body, known = np.full((*sigma_rad.shape, 3), np.nan), np.isfinite(quaternion_xyzw).all(axis=-1)
    if known.any():
        body[known] = Rotation.from_quat(quaternion_xyzw[known]).as_matrix()
    local = axes @ body
    (east, north, _), (up, v_up, w_up) = np.moveaxis(local[..., 0], -1, 0), np.moveaxis(local[..., 2, :], -1, 0)
    level, about_v, about_w = np.hypot(east, north), sigma_rad[..., 1], sigma_rad[..., 2]
    with np.errstate(divide="ignore", invalid="ignore"):  # straight up, there is no heading
        sigmas = np.hypot(v_up * about_v, w_up * about_w) / level**2, np.hypot(w_up * about_v, v_up * about_w) / level
    angles = np.arctan2(east, north) % (2 * np.pi), np.arctan2(up, level)
    return np.stack(angles, axis=-1), np.minimum(np.stack(sigmas, axis=-1), np.pi)
