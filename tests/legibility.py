"""How well a page in Chromium can be read."""

from typing import NamedTuple

# For each piece of text: its contrast with what lies behind it, its size, and whether part of it is hidden.
_PROBE = """() => {
    const paint = document.createElement("canvas").getContext("2d", { willReadFrequently: true });
    const light = (colours, opacity = 1) => {
        ["white", ...colours].forEach((colour, index) => {
            Object.assign(paint, { fillStyle: colour, globalAlpha: index === colours.length ? opacity : 1 });
            paint.fillRect(0, 0, 1, 1);
        });
        const [r, g, b] = [...paint.getImageData(0, 0, 1, 1).data].map(
            value => value < 10.3 ? value / 3294.6 : ((value / 255 + 0.055) / 1.055) ** 2.4);
        return 0.2126 * r + 0.7152 * g + 0.0722 * b + 0.05;
    };
    const styles = node => node ? [...styles(node.parentElement), getComputedStyle(node)] : [];
    const hasText = node => [...node.childNodes].some(child => child.nodeType === 3 && child.data.trim());
    const nodes = [...document.querySelectorAll("body *")].filter(
        node => (hasText(node) || node.matches("select, input[placeholder]")) && node.checkVisibility()
            && !node.closest(":disabled, title, option"));
    const inside = ({ left, right, top, bottom }) => // a line's box is larger than its letters
        ({ left: left + 1, right: right - 1, top: top + 2, bottom: bottom - 2 });
    const boxOf = node => inside(node.getBoundingClientRect());
    const meet = (a, b) => a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;
    return nodes.map(node => {
        const style = getComputedStyle(node), chart = node.closest("svg");
        const behind = styles(node).map(each => each.backgroundColor);
        const opacity = styles(node).reduce((product, each) => product * each.opacity, 1);
        const ratio = light([...behind, chart ? style.fill : style.color], opacity) / light(behind);
        const box = boxOf(node), frame = (chart ?? document.body).getBoundingClientRect();
        const scale = chart ? frame.width / chart.viewBox.baseVal.width : 1;
        const isCut = box.left < frame.left || box.right > frame.right || (chart !== null && (
            box.top < frame.top || box.bottom > frame.bottom
            || [...chart.querySelectorAll("text")].some(other => other !== node && meet(box, boxOf(other)))));
        const points = 0.75 * scale * parseFloat(style.fontSize);
        return [node.textContent, Math.max(ratio, 1 / ratio), points, isCut];
    });
}"""
A4_PX = 703  # within the reports' margins


class Text(NamedTuple):
    text: str
    contrast: float
    points: float
    is_cut: bool  # by its frame, or by other text of its chart


def texts(page):
    found = [Text(*each) for each in page.evaluate(_PROBE)]
    assert found
    return found


def faint(page):
    """By WCAG 2, level AA."""
    return [each for each in texts(page) if each.contrast < 4.5]


def flaws_of_report(page):
    """On a screen in both themes and on paper, in the widest usual font."""
    page.evaluate("""document.body.style.fontFamily = 'Verdana, "DejaVu Sans"'""")
    flaws = []
    for media, scheme, width in (
        ("screen", "light", 1200),
        ("screen", "dark", 1200),
        ("print", "dark", A4_PX),
    ):
        page.set_viewport_size({"width": width, "height": 900})
        page.emulate_media(media=media, color_scheme=scheme)
        flaws += [
            (media, each) for each in texts(page) if each.contrast < 4.5 or each.points < 8 or each.is_cut
        ]
    return flaws
