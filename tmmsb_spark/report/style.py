"""The look that all pages and plots share."""

import colorsys
import io
import warnings
from collections.abc import Callable
from importlib import resources
from typing import Any

import jinja2
import matplotlib.style
from matplotlib.colors import LinearSegmentedColormap, to_hex
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from PIL import Image

from tmmsb_spark.analysis.text import percent, safe_label
from tmmsb_spark.version import __version__

INK, MUTED, RULE, ACCENT = "#1b2733", "#5d6b79", "#dde3e9", "#17608f"
HEAT = LinearSegmentedColormap.from_list("heat", ["#ffffff", "#a8cde3", "#2f7fb0", "#0b2c4a"])
SHADE_COLOURS = (
    "#ffffff", "#e6f0f7", "#cfe3f0", "#b0d1e6", "#86b8d9", "#2a76a6", "#1b5580", "#0b2c4a",
)  # fmt: skip
DARK_SHADE = 5  # from this one on, text is white
_PALETTE = (
    "#2f7fb0", "#e08a2e", "#3d9a70", "#cc5257", "#8568b8", "#97704f",
    "#d47fb0", "#38aebd", "#a9ad3a", "#5f6f81", "#1f4778", "#e3bd3e",
)  # fmt: skip

_SETTINGS: dict[str, Any] = {
    "font.size": 10,
    "text.color": INK,
    "text.parse_math": False,  # an address such as $x$ is no formula
    "axes.edgecolor": RULE,
    "axes.labelcolor": MUTED,
    "axes.prop_cycle": cycler(color=_PALETTE),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "axes.titleweight": "bold",
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": RULE,
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
}


def png(draw: Callable[[], Figure]) -> bytes:
    """The figure that ``draw`` makes, in our look whatever the user's matplotlib settings are."""
    image = io.BytesIO()
    with matplotlib.style.context(_SETTINGS, after_reset=True), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in another script
        draw().savefig(image, format="png", dpi=160)
    return image.getvalue()


def with_palette(picture: bytes) -> bytes:
    """A PNG file in few colours, which takes under half the room."""
    colours = Image.open(io.BytesIO(picture)).convert("RGB")
    image = io.BytesIO()
    colours.quantize(192, Image.Quantize.MAXCOVERAGE).save(image, "png")
    return image.getvalue()


def group_colour(group: int) -> str:
    if group < len(_PALETTE):
        return _PALETTE[group]
    # Steps of the golden ratio keep neighbouring hues apart.
    return to_hex(colorsys.hls_to_rgb(group * 0.618 % 1, 0.42 + 0.1 * (group % 3), 0.5))


def environment() -> jinja2.Environment:
    """It escapes all text."""
    pages = jinja2.Environment(loader=jinja2.FunctionLoader(asset), autoescape=True)
    pages.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    pages.filters.update(number=_number, percent=percent, counted=_counted, label=safe_label)
    pages.globals.update(stylesheet=asset("page.css"), version=__version__)
    return pages


def asset(name: str) -> str:
    return (resources.files("tmmsb_spark.report") / "templates" / name).read_text("utf-8")


def _number(value: float, digits: int = 0) -> str:
    return f"{value:,.{digits}f}"


def _counted(count: int, one: str, many: str = "") -> str:
    return f"{count:,} {one if count == 1 else many or one + 's'}"
