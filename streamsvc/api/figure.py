"""A picture for a notebook or a file."""

import base64
from pathlib import Path
from xml.etree.ElementTree import fromstring

from streamsvc.analysis.reports.page import Html, tag
from streamsvc.analysis.reports.standalone import standalone_svg
from streamsvc.api.boundary import public
from streamsvc.api.keywords import FilePath
from streamsvc.errors import StreamsvcError
from streamsvc.results.files import replacing


class Figure:
    """A picture from `streamsvc.plot`. A notebook shows it as a cell's last value, and `save` keeps it.

    It is one SVG image without scripts, style sheets or links, so it needs no network and changes nothing
    around it.
    """

    def __init__(self, _figure: Html) -> None:
        self._svg = standalone_svg(_figure)
        self._title = fromstring(self._svg)[0].text or ""

    def __repr__(self) -> str:
        return f"<streamsvc.plot.Figure {self._title!r}>"

    def _repr_svg_(self) -> str:
        return self._svg

    def _repr_html_(self) -> str:
        """As an image, which the notebook's own styles cannot reach."""
        source = f"data:image/svg+xml;base64,{base64.b64encode(self._svg.encode()).decode()}"
        return tag("img", src=source, alt=self._title, style="max-width:100%").removesuffix("</img>")

    @public()
    def save(self, path: FilePath) -> None:
        """Write it to a file, which replaces an earlier one only once it is complete.

        Parameters
        ----------
        path
            Its extension names the format: `.svg`, or `.html` for a page of its own.

        Examples
        --------
        >>> import pathlib, streamsvc
        >>> streamsvc.plot.engine_map("car-diesel-euro6d").save("fuel.svg")
        >>> pathlib.Path("fuel.svg").read_text(encoding="utf-8")[:4]
        '<svg'
        """
        head = f'<!doctype html>\n<html lang="en"><meta charset="utf-8">{tag("title", self._title)}\n'
        style = "<style>body > svg { display: block; margin: auto; max-width: 100%; height: auto; }</style>\n"
        texts = {".svg": f"{self._svg}\n", ".html": f"{head}{style}<body>{self._svg}</body></html>\n"}
        if not (text := texts.get(Path(path).suffix.lower())):
            raise StreamsvcError(f"{path}: the extension names the format; use .svg or .html")
        with replacing(Path(path)) as file:
            file.write(text.encode())
