"""Decode packed values and fill codes, for files and for DataArrays alike."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

PACKING = ("scale_factor", "add_offset", "_Unsigned", "_FillValue", "missing_value")
# ODIM's code for "covered, but no echo", as converters to CF name it.
UNDETECT = ("_Undetect", "undetect")
# What the NetCDF library writes into cells that were given no value. Of bytes, all values count.
DEFAULT_FILL = {"i2": -32767, "i4": 1 - 2**31, "i8": 2 - 2**63, "u2": 65535, "u4": 2**32 - 1}
DEFAULT_FILL |= {"u8": 2**64 - 2, "f4": 15 * 2**119, "f8": 15 * 2**119}


def unpacked(codes: Any, attributes: Mapping[Any, Any], *, netcdf: bool) -> Any:
    """Decode CF packing, with NaN wherever netCDF4's reader masks.

    xarray alone knows only the fill codes that are named. The default fill code counts only in
    values that come from a `netcdf` file.
    """
    values, packing = codes, {key: attributes[key] for key in PACKING if key in attributes}
    if packing:
        with warnings.catch_warnings(action="ignore"):
            packed = xr.Dataset({"rain": ([f"axis{n}" for n in range(codes.ndim)], codes, packing)})
            values = xr.decode_cf(packed)["rain"].values
    missing = np.zeros(codes.shape, bool)
    if netcdf and "_FillValue" not in attributes and codes.dtype.str[1:] in DEFAULT_FILL:
        missing |= codes == codes.dtype.type(DEFAULT_FILL[codes.dtype.str[1:]])
    if isinstance(attributes.get("nodata"), int | float | np.number):
        missing |= codes == attributes["nodata"]
    limits = attributes.get("valid_range", [attributes.get(f"valid_{e}") for e in ("min", "max")])
    unsigned = str(attributes.get("_Unsigned")).lower() == "true" and codes.dtype.kind == "i"
    kind = codes.dtype.str.replace("i", "u") if unsigned else codes.dtype
    for limit, beyond in zip(np.ravel(limits), (np.less, np.greater), strict=False):
        # One that the codes' type cannot hold is meant for the unpacked values, or a mistake.
        if isinstance(limit, int | float | np.number):
            with np.errstate(invalid="ignore", over="ignore"):
                code = np.array(limit).astype(codes.dtype)
            if code == limit:
                missing |= beyond(codes.view(kind), code.view(kind))
    return np.where(missing, np.float32("nan"), values) if missing.any() else values


def unpacked_rain(
    codes: Any,
    attributes: Mapping[Any, Any],
    encoding: Mapping[Any, Any] | None = None,
    *,
    in_dbz: bool,
    netcdf: bool = False,
) -> Any:
    """Decode rain as `unpacked` does, and make packed zeros and "undetect" codes dry.

    An `encoding` says how xarray has already decoded the values.
    """
    undetect = next((attributes[key] for key in UNDETECT if key in attributes), None)
    decoded = {key: value for key, value in (encoding or {}).items() if key in PACKING[:2]}
    gain, offset = (float(np.ravel({**decoded, **attributes}.get(k, n))[0]) for k, n in _NEUTRAL)
    if decoded:  # xarray leaves these in the codes' units
        attributes = {k: v for k, v in attributes.items() if not str(k).startswith("valid_")}
    values = unpacked(codes, attributes, netcdf=netcdf)
    stored_type = np.dtype((encoding or {}).get("dtype", codes.dtype) if decoded else codes.dtype)
    if offset and stored_type.kind in "iu" and not in_dbz:
        values = with_exact_zeros(values, gain)
    if isinstance(undetect, int | float | np.number):
        if decoded:
            no_echo = abs(codes - (undetect * gain + offset)) < abs(gain) / 2
        else:
            no_echo = is_code(codes, undetect)
        values = np.where(no_echo, np.float32(-np.inf if in_dbz else 0), values)
    return values


_NEUTRAL = (("scale_factor", 1), ("add_offset", 0))


def with_exact_zeros(values: Any, gain: float) -> Any:
    """Set unpacked values to 0 that are only the rounding of 0 to a step of `gain`."""
    return np.where((values >= -0.501 * abs(gain)) & (values < 0.01 * abs(gain)), 0, values)


def is_code(codes: Any, code: Any) -> Any:
    """Say where `codes` equal `code`, which may be NaN."""
    return np.isnan(codes) if np.isnan(code) else codes == code
