"""The service's settings, from a TOML file, the environment and flags. Later ones win."""

import logging
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from streamsvc.errors import StreamsvcError
from streamsvc.network.names import fits
from streamsvc.settings import Per, Settings
from streamsvc_models.conditions import setting
from streamsvc_models.user_files import Section, read_toml

log = logging.getLogger(__name__)

PREFIX = "STREAMSVC_"
ROLLING_STEPS = 6
_SECRETS = ("mqtt_user", "mqtt_password", "http_token", "mqtt_ca", "mqtt_cert", "mqtt_key")

Port = Annotated[int, Field(ge=0, le=65_535)]
Names = Annotated[
    tuple[str, ...], BeforeValidator(lambda names: names.split(",") if isinstance(names, str) else names)
]
Folders = Annotated[
    tuple[Path, ...], BeforeValidator(lambda paths: paths.split(",") if isinstance(paths, str) else paths)
]


class Threshold(Section):
    segment: str = "*"  # may hold * and ?
    receptor: str = "*"  # likewise
    quantity: str  # a column of the window rows, or a concentration
    per: Per = "window"
    above: float
    clear_below: float | None = None  # `above` unless given

    @model_validator(mode="after")
    def _clears_lower(self) -> Self:
        if self.clear_below is not None and self.clear_below > self.above:
            raise ValueError("clear_below cannot exceed above")
        return self

    @model_validator(mode="after")
    def _fits_its_quantity(self) -> Self:
        if self.is_on_air and (self.segment, self.per) != ("*", "window"):
            raise ValueError("a concentration takes a receptor, and neither segment nor per")
        if not self.is_on_air and self.receptor != "*":
            raise ValueError("a receptor's quantity is a concentration, such as no2_ug_m3")
        return self

    @property
    def is_on_air(self) -> bool:
        return self.quantity.endswith("_ug_m3")

    @property
    def pattern(self) -> str:
        return self.receptor if self.is_on_air else self.segment

    @property
    def key(self) -> str:
        """Of the thresholds that share it, only the first is ever used."""
        return f"{self.quantity} {self.pattern}"

    @property
    def clearing_level(self) -> float:
        return self.above if self.clear_below is None else self.clear_below

    def concerns(self, subject: str) -> bool:
        return fits(subject, self.pattern)


class Config(Settings):
    data: Path = setting(Path("streamsvc-data"), "--data", "DIR", "The store.")
    host: str = setting("127.0.0.1", "--host", "ADDRESS", "Where to listen.")
    mqtt_port: Port = setting(1883, "--mqtt-port", "N", "Of the embedded broker; 0 picks a free one.")
    http_port: Port = setting(8000, "--http-port", "N", "Of the API and the dashboard; 0 picks a free one.")
    broker: str | None = setting(None, "--broker", "URL", "Use this broker instead of the embedded one.")
    scheduler: str | None = setting(None, "--scheduler", "URL", "Compute on this Dask cluster.")
    shards: int = setting(4, "--shards", "N", "With a scheduler. Fixed for a store's life.", gt=0, le=256)
    insecure: bool = setting(False, "--insecure", "", "Listen beyond loopback without credentials.")
    tls_cert: Path | None = setting(None, "", "FILE", "Puts TLS on the embedded broker and on HTTP.")
    tls_key: Path | None = setting(None, "", "FILE", "That certificate's key.")
    tls_client_ca: Path | None = setting(None, "", "FILE", "Authority for MQTT clients' certificates.")
    watch: Names = setting((), "--watch", "SEGMENT", "Always gets a topic and metrics of its own.")
    alerts: tuple[Threshold, ...] = setting((), "", "TABLES", "Thresholds on emissions or concentrations.")
    air: dict[str, Any] | None = setting(
        None, "", "TABLE", "Receptors, canyons and the weather station, for live concentrations."
    )
    receptors: Path | None = setting(None, "--receptors", "FILE", "Where to compute concentrations.")
    canyons: Path | None = setting(None, "--canyons", "FILE", "Streets between rows of buildings.")
    studies: Folders = setting((), "--study", "DIR", "A study's output folder, for the dashboard's Compare.")
    silence_s: float = setting(
        30, "", "SECONDS", "How long windows wait for a silent source, by the wall clock.", gt=0
    )
    max_lag_s: float = setting(
        900, "", "SECONDS", "Windows do not wait for a source that is this far behind most others.", gt=0
    )
    retention_s: float | None = setting(
        None, "", "SECONDS", "Windows this far behind their run's clock are deleted; totals stay.", gt=0
    )
    max_runs: int = setting(10_000, "", "N", "Runs in the store.", gt=0)
    max_live_runs: int = setting(200, "", "N", "Runs that are live at once.", gt=0)
    max_sources: int = setting(50_000, "", "N", "Sources of a run.", gt=0)
    max_message_mb: int = setting(64, "", "MB", "Size of a message.", gt=0, le=255)

    @classmethod
    def load(cls, path: Path | None, flags: Mapping[str, Any]) -> Self:
        return cls.of(_from_file(cls, path) if path else {}, _from_environment(cls), flags)

    @classmethod
    def of(cls, *layers: Mapping[str, Any]) -> Self:
        """Concentrations of particles need the wear."""
        config = super().of(*layers)
        lacks_wear = config.has_air and "wear" not in config.extra
        return config.replaced(extra=(*config.extra, "wear")) if lacks_wear else config

    @property
    def has_air(self) -> bool:
        return bool(self.air or self.receptors or self.canyons)

    @property
    def study_folders(self) -> dict[str, Path]:
        """By name: the last part of each path, or as many as tell them apart."""
        folders = list(dict.fromkeys(each.expanduser().resolve() for each in self.studies))
        depth = 1
        while len({each.parts[-depth:] for each in folders}) < len(folders):
            depth += 1
        return {Path(*each.parts[-depth:]).as_posix(): each for each in folders}

    def for_new_run(self) -> dict[str, Any]:
        """What a run keeps for life, so that a restart with other flags cannot mix two kinds of result."""
        settings = self.with_absolute_paths().model_dump(mode="json", include=set(Settings.model_fields))
        step_s = self.window_s / ROLLING_STEPS
        return settings | {
            "published_every_s": self.every_s or (step_s if step_s % 1 == 0 else self.window_s)
        }


def _from_file(holder: type[Config], path: Path) -> dict[str, Any]:
    given = {holder.name_of(key): value for key, value in read_toml(path).items()}
    for name in given:
        if name in _SECRETS:
            raise StreamsvcError(f"{path}: give {name} in the environment, as {PREFIX}{name.upper()}[_FILE]")
    for name in ("receptors", "canyons"):  # as files, they are the settings that have the flags
        if isinstance(air := given.get("air"), dict) and isinstance(air.get(name), str):
            given[name] = air.pop(name)
    if isinstance(studies := given.get("studies"), str | list):
        listed = [studies] if isinstance(studies, str) else studies
        given["studies"] = [path.parent / Path(str(each)).expanduser() for each in listed]
    paths = holder.paths_in(given, path.parent)
    return given | {name: path.parent / relative.expanduser() for name, relative in paths.items()}


def _from_environment(holder: type[Config]) -> dict[str, Any]:
    given = {}
    for variable, value in os.environ.items():
        key = variable.removeprefix(PREFIX).lower()
        if not variable.startswith(PREFIX) or not value or key.removesuffix("_file") in _SECRETS:
            continue
        if holder.name_of(key) in holder.model_fields:
            given[key] = value
        else:  # not an error: Kubernetes sets such variables for a service of our name
            log.warning("%s is not a setting, and is ignored", variable)
    return given
