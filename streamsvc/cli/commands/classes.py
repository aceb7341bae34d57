"""`streamsvc classes`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from streamsvc.cli import console
from streamsvc.cli.options import option, output_option
from streamsvc.errors import StreamsvcError
from streamsvc.results.files import refuse_overwriting, replacing


def classes(
    words: Annotated[
        list[str] | None,
        Argument(
            metavar="[NAME | WORDS...]",
            help="A class or vehicle file to describe, or words to list by, such as: bus euro6.",
            show_default=False,
        ),
    ] = None,
    output: Annotated[Path | None, output_option("Write the class as a vehicle file.")] = None,
    default_fleet: Annotated[
        Path | None, option("--default-fleet", "FILE", "Write the default fleet, to edit it for --fleet.")
    ] = None,
) -> None:
    from streamsvc.cli import class_text
    from streamsvc_models.fleet.catalogue import load_class, names_matching
    from streamsvc_models.fleet.mix import DEFAULT_FLEET

    name = " ".join(words or ())
    if default_fleet:
        if name or output:
            raise StreamsvcError("--default-fleet takes neither a class nor -o")
        with replacing(default_fleet) as file:
            file.write(DEFAULT_FLEET.read_bytes())
    elif output:
        vehicle = load_class(name).file if name else None
        if not vehicle:
            raise StreamsvcError("-o needs the name of one built-in class, such as car-diesel-euro6d")
        refuse_overwriting([output], [name])
        with replacing(output) as file:
            file.write(vehicle.model_dump_json(indent=1, exclude_none=True).encode() + b"\n")
    elif names := names_matching(name):
        print(class_text.listing(names))
    else:
        print(console.printable(class_text.description(load_class(name))))
