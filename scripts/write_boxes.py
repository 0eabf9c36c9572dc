"""Cover a radar's grid with square areas, for warnings where there are no catchments.

Use the file with areas_crs=grid.
"""

import argparse
import json

import shapely

import raincast
from raincast.machine.files import write_atomically


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", help="radar files or a store")
    parser.add_argument("output", help="the GeoJSON file to write")
    parser.add_argument("--cells", type=int, default=16, help="the side of a box")
    arguments = parser.parse_args()
    frame, side = raincast.read(arguments.source)[-1].load(), arguments.cells
    x, y = frame["x"].values, frame["y"].values
    half_x, half_y = (x[1] - x[0]) / 2, (y[0] - y[1]) / 2
    features = []
    for row in range(0, len(y) - side + 1, side):
        for column in range(0, len(x) - side + 1, side):
            if frame[row : row + side, column : column + side].notnull().all():
                west, east = x[column] - half_x, x[column + side - 1] + half_x
                south, north = y[row + side - 1] - half_y, y[row] + half_y
                outline = shapely.box(west, south, east, north).__geo_interface__
                name = {"name": f"row {row}, column {column}"}
                features.append({"type": "Feature", "properties": name, "geometry": outline})
    write_atomically(
        arguments.output, json.dumps({"type": "FeatureCollection", "features": features})
    )


if __name__ == "__main__":
    main()
