"""`streamsvc classes`."""

from itertools import count
from os.path import lexists
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument

from streamsvc.cli import console
from streamsvc.cli.options import option, output_option
from streamsvc.errors import StreamsvcError
from streamsvc.results.files import STANDARD_OUTPUT, refuse_overwriting, replacing

if TYPE_CHECKING:
    from streamsvc_models.fleet.mix import Fleet


def _write(text: str, target: Path) -> None:
    """These files are written to be edited, so other contents are kept beside the new."""
    content = text.encode()
    earlier = target.read_bytes() if target != STANDARD_OUTPUT and target.is_file() else b""
    if earlier and earlier != content:
        copies = (Path(f"{target}.{number}.bak") for number in count(1))
        with replacing(copy := next(each for each in copies if not lexists(each))) as file:
            file.write(earlier)
        console.say(f"Note: {target} had other contents, which are now in {copy}")
    with replacing(target) as file:
        file.write(content)


def _refuse_unless_writable(fleet: "Fleet", source: Path, target: Path) -> None:
    from streamsvc.analysis import fleet_text

    fleet_text.is_json(target)  # refuses any other ending
    refuse_overwriting([target], [source])
    fleet_text.refuse_unless_it_has_shares(fleet, source)
    files = [name for name in fleet.listed if (source.parent / name).is_file()]
    if files and source.parent.resolve() != target.parent.resolve():
        raise StreamsvcError(f"{source} finds {files[0]} from its own folder, so write the shares there too")


def classes(
    words: Annotated[
        list[str] | None,
        Argument(
            metavar="[NAME | WORDS...]",
            help="A class, a fleet such as DE-2030, or a file to describe; or words to list by: bus euro6.",
            show_default=False,
        ),
    ] = None,
    output: Annotated[
        Path | None, output_option("Write the class as a vehicle file, or the fleet's shares.")
    ] = None,
    default_fleet: Annotated[
        Path | None, option("--default-fleet", "FILE", "Write the default fleet, to edit it for --fleet.")
    ] = None,
    fleets: Annotated[bool, option("--fleets", "", "List the countries that have a fleet.")] = False,
) -> None:
    from streamsvc.analysis import class_text, fleet_text
    from streamsvc_models.fleet.catalogue import load_class, names_matching
    from streamsvc_models.fleet.countries import names_a_country, unknown_fleet
    from streamsvc_models.fleet.mix import Fleet, is_fleet

    name = " ".join(words or ())
    if default_fleet and (name or output):
        raise StreamsvcError("--default-fleet takes neither a class nor -o")
    if fleets:
        if name or output or default_fleet:
            raise StreamsvcError("--fleets takes nothing else")
        print(console.printable(fleet_text.countries()))
    elif default_fleet:
        _write(fleet_text.with_its_shares(Fleet(), default_fleet), default_fleet)
    elif is_fleet(Path(name)):
        fleet = Fleet(Path(name))
        if output:
            _refuse_unless_writable(fleet, Path(name), output)
            _write(fleet_text.with_its_shares(fleet, output), output)
        else:
            print(console.printable(fleet_text.description(fleet)))
    elif names_a_country(name) and not (names_matching(name) or Path(name).is_file()):
        raise unknown_fleet(name)
    elif output:
        vehicle = load_class(name).file if name else None
        if not vehicle:
            raise StreamsvcError(
                "-o needs the name of one built-in class, such as car-diesel-euro6d, or of a fleet"
            )
        refuse_overwriting([output], [name])
        _write(vehicle.model_dump_json(indent=1, exclude_none=True) + "\n", output)
    elif names := names_matching(name):
        print(class_text.listing(names))
    else:
        print(console.printable(class_text.description(load_class(name))))
