"""A report's figure as an SVG file of its own.

The style sheet's light look is written into each element, so the picture needs no style sheet and has no
ids. It then looks the same in any page, and in programs that know no CSS.
"""

import functools
import re
from collections.abc import Iterator
from importlib.resources import files
from xml.etree.ElementTree import Element, SubElement, fromstring, tostring

import numpy as np

from streamsvc.analysis.reports.page import Html
from streamsvc.network.earth import Floats

Style = dict[str, str]

_MARGIN_PX, _LINE_PX, _LETTER_PX, _SIGN_PX = 12, 20, 7, 14
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_SELECTOR = re.compile(r"(svg )?(text|path)?(?:\.([\w-]+))?")
_PAINTS = ("fill", "stroke", "opacity", "paint-order", "font-size")
_MIX = re.compile(r"color-mix\(in oklab, ?(#\w+) ([\d.]+)%, ?(#\w+)\)")
# From linear sRGB to the cones of Oklab (Ottosson, 2020), in whose cube roots colours mix evenly.
_CONES = np.array(
    [
        [0.4122214708, 0.5363325363, 0.0514459929],
        [0.2119034982, 0.6806995451, 0.1073969566],
        [0.0883024619, 0.2817188376, 0.6299787005],
    ]
)


def standalone_svg(figure: Html) -> str:
    """Of what `maps` and `plots` give. The caption and its keys come into the picture."""
    whole = fromstring(_NOT_IN_XML.sub("\ufffd", figure))
    caption, picture = whole.find("figcaption"), whole.find("svg")
    assert caption is not None
    assert picture is not None, "a figure without data has no picture"
    width, height = map(float, picture.attrib["viewBox"].split()[2:])
    root = Element("svg", {"xmlns": "http://www.w3.org/2000/svg", "font-family": "system-ui, sans-serif"})
    SubElement(root, "title").text = picture.get("aria-label")
    SubElement(root, "rect", width="100%", height="100%", style="fill:var(--card)")
    top = _add_caption(root, caption, width)
    place = {"x": str(_MARGIN_PX), "y": f"{top:g}", "width": f"{width:g}", "height": f"{height:g}"}
    SubElement(root, "svg", place, viewBox=picture.attrib["viewBox"]).extend(picture)
    size = f"{width + 2 * _MARGIN_PX:g}", f"{top + height + _MARGIN_PX:g}"
    root.attrib |= {"width": size[0], "height": size[1], "viewBox": f"0 0 {' '.join(size)}", "role": "img"}
    for element in root.iter():
        _paint(element)
    return tostring(root, "unicode")


def _add_caption(root: Element, caption: Element, width: float) -> float:
    """Returns where it ends."""
    title, *keys = caption
    y = _MARGIN_PX + 14
    style = "fill:var(--ink);font-size:14px"
    SubElement(
        root, "text", {"font-weight": "600"}, x=str(_MARGIN_PX), y=str(y), style=style
    ).text = title.text
    x = width
    for key in keys:
        label, sign = "".join(key.itertext()), key.find("i")
        needed_px = _LETTER_PX * len(label) + (0 if sign is None else _SIGN_PX + 6)
        if x + needed_px > width:
            x, y = _MARGIN_PX, y + _LINE_PX
        if sign is not None:
            root.append(_sign(sign, x, y - 4))
        SubElement(root, "text", x=f"{x + needed_px - _LETTER_PX * len(label):g}", y=str(y)).text = label
        x += needed_px + 14
    return y + 10


def _sign(sign: Element, x: float, y: float) -> Element:
    """The stroke or the dot before a key's label."""
    kind = sign.get("class", "")
    is_dot = kind.startswith(("points", "marks", "swatch"))
    d = f"M{x + _SIGN_PX / 2:g} {y:g}h0" if is_dot else f"M{x:g} {y:g}h{_SIGN_PX}"
    width = {"guide": 1.2, "swatch": 12}.get(kind, 8 if is_dot else 3)
    return Element("path", {"class": kind}, d=d, style=f"{sign.get('style', '')};stroke-width:{width}")


def _paint(element: Element) -> None:
    """Attributes take the place of its classes and its style."""
    colours, rules = _style_sheet()
    classes, style = element.attrib.pop("class", "").split(), dict(colours)
    for name, class_name, declared in rules:
        if name in ("", element.tag) and class_name in ("", *classes):
            style |= declared
    style |= _declarations(element.attrib.pop("style", ""))
    for name, value in style.items():
        if name.startswith(_PAINTS):
            element.set(name, _resolved(value, style))
    if "paint-order" in style and element.tag == "text":
        element.set("stroke-linejoin", "round")


def _resolved(value: str, style: Style) -> str:
    while "var(" in value:
        value = re.sub(r"var\((--[\w-]+)\)", lambda found: style.get(found[1], "none"), value)
    mix = _MIX.fullmatch(value)
    return _mixed(mix[1], mix[3], float(mix[2]) / 100) if mix else value


def _mixed(colour: str, other: str, share: float) -> str:
    def roots(text: str) -> Floats:
        digits = text[1:] if len(text) > 4 else "".join(2 * digit for digit in text[1:])
        rgb = np.array(list(bytes.fromhex(digits))) / 255
        return np.cbrt(_CONES @ np.where(rgb > 0.04045, ((rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92))

    linear = np.linalg.solve(_CONES, (share * roots(colour) + (1 - share) * roots(other)) ** 3).clip(0, 1)
    rgb = np.where(linear > 0.0031308, 1.055 * linear ** (1 / 2.4) - 0.055, 12.92 * linear)
    return "#" + bytes(np.round(255 * rgb).astype(int).tolist()).hex()


def _declarations(text: str) -> Style:
    pairs = (each.split(":", 1) for each in text.split(";") if ":" in each)
    return {name.strip(): value.strip() for name, value in pairs}


@functools.cache
def _style_sheet() -> tuple[Style, list[tuple[str, str, Style]]]:
    """The colours, and the rules for an element's name or class, the most specific last."""
    text = files(__package__).joinpath("style.css").read_text(encoding="utf-8")
    text = re.sub(r"/\*.*?\*/|@[^{]*\{(?:[^{}]|\{[^{}]*\})*\}", "", text, flags=re.DOTALL)
    rules = list(_rules(text))
    simple = [(found, style) for selector, style in rules if (found := _SELECTOR.fullmatch(selector))]
    simple.sort(key=lambda rule: (bool(rule[0][3]), bool(rule[0][1])))
    return dict(rules)[":root"], [(found[2] or "", found[3] or "", style) for found, style in simple]


def _rules(text: str) -> Iterator[tuple[str, Style]]:
    for selectors, body in re.findall(r"([^{}]+)\{([^{}]*)\}", text):
        yield from ((selector.strip(), _declarations(body)) for selector in selectors.split(","))
