"""Writing a vehicle file."""

from pathlib import Path

from streamsvc.errors import StreamsvcError
from streamsvc.results.files import replacing
from streamsvc_models.vehicle.file import Vehicle


def refuse_unless_json(path: Path) -> None:
    if path.suffix.lower() != ".json":
        raise StreamsvcError(f"a vehicle file is JSON, so its name must end in .json, unlike {path}")


def write_vehicle(vehicle: Vehicle, path: Path) -> None:
    refuse_unless_json(path)
    with replacing(path) as file:
        file.write(vehicle.text().encode())
