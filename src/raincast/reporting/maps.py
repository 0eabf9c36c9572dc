"""Rain on a radar colour scale that shows no data apart from dry."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, ListedColormap, to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from PIL import Image

from raincast.radar.units import Field

LEVELS = (0.1, 0.5, 1, 2, 5, 10, 15, 30, 60)
RAIN_COLOURS = (
    "#c6e3f7", "#7dbbe8", "#2f7fd0", "#35b06a", "#e8dc2e",
    "#f59a23", "#e3391f", "#a31458", "#5a189a",
)  # fmt: skip
DRY, NO_DATA = "#ffffff", "#b4b4b4"
PALETTE = np.array([to_rgb(colour) for colour in (DRY, *RAIN_COLOURS, NO_DATA)])
LARGEST_SIDE = 600


def plain(text: object) -> str:
    """Keep matplotlib from reading a user's name as a formula, or hiding it from the legend."""
    return str(text).replace("$", r"\$").replace("_", "\u200b_", str(text).startswith("_"))


def colour_classes(rate: Field, levels: Sequence[float] = LEVELS) -> Any:
    """A large grid shows each block's highest class, so that no storm falls between pixels."""
    classes = np.where(np.isnan(rate), -1, np.digitize(rate, np.array(levels, np.float32)))
    for axis in (0, 1):
        starts = np.arange(0, rate.shape[axis], -(-max(rate.shape) // LARGEST_SIDE))
        classes = np.maximum.reduceat(classes, starts, axis)
    return (classes % (len(levels) + 2)).astype(np.uint8)


def legend(
    colours: Sequence[str], labels: Sequence[object], lowest: str
) -> list[tuple[str, object]]:
    return [(NO_DATA, "no data"), (DRY, lowest), *zip(colours, labels, strict=True)]


def map_png(
    rate: Field, levels: Sequence[float] = LEVELS, colours: Sequence[str] = RAIN_COLOURS
) -> bytes:
    picture = Image.fromarray(colour_classes(rate, levels))
    picture.putpalette(bytes.fromhex("".join((DRY, *colours, NO_DATA)).replace("#", "")))
    content = io.BytesIO()
    picture.save(content, "PNG")
    return content.getvalue()


def panels(
    fields: Mapping[str, Field], step_min: float, leads: Sequence[int] = (), *, size: float = 2.6
) -> Figure:
    """A column for each of `fields` (steps, y, x), and a row for each lead; by default three."""
    steps, rows, columns = next(iter(fields.values())).shape
    leads = leads or sorted({1, (steps + 1) // 2, steps})
    height = size * min(max(rows / columns, 0.4), 2)
    figure = Figure((size * len(fields) + 1.2, height * len(leads) + 0.6), layout="constrained")
    axes = figure.subplots(len(leads), len(fields), squeeze=False)
    for row, lead in zip(axes, leads, strict=True):
        for axis, rate in zip(row, fields.values(), strict=True):
            axis.imshow(PALETTE[colour_classes(rate[lead - 1])], interpolation="nearest")
            axis.set(xticks=[], yticks=[])
        row[0].set_ylabel(f"+{lead * step_min:g} min")
    for axis, name in zip(axes[0], fields, strict=True):
        axis.set_title(plain(name), fontsize=10)
    colours = ListedColormap([DRY, *RAIN_COLOURS])
    scale = ScalarMappable(BoundaryNorm(LEVELS, colours.N, extend="both"), colours)
    figure.colorbar(scale, ax=axes, label="mm/h", ticks=LEVELS, format="%g", aspect=30)
    key = [
        Patch(facecolor=c, edgecolor="0.4", label=n)
        for c, n in ((DRY, "dry"), (NO_DATA, "no data"))
    ]
    figure.legend(handles=key, loc="outside lower right", ncols=2, frameon=False, fontsize=8)
    return figure


def animation_gif(fields: Mapping[str, Field], step_min: float) -> bytes:
    pictures = []
    canvas = FigureCanvasAgg(panels(fields, step_min, [1], size=5.5 if len(fields) == 1 else 2.8))
    for lead in range(1, len(next(iter(fields.values()))) + 1):
        for axis, rate in zip(canvas.figure.axes, fields.values(), strict=False):
            axis.images[0].set_data(PALETTE[colour_classes(rate[lead - 1])])
        canvas.figure.axes[0].set_ylabel(f"+{lead * step_min:g} min")
        canvas.draw()
        canvas.figure.set_layout_engine("none")
        pictures.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    content = io.BytesIO()
    pictures[0].save(
        content, "GIF", save_all=True, append_images=pictures[1:], duration=350, loop=0
    )
    return content.getvalue()
