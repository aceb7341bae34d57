"""What each source has of its own, so that the order in which sources arrive changes nothing."""

import math
from dataclasses import dataclass, field

from streamsvc.pipeline.diagnostics import Diagnostics
from streamsvc.pipeline.leaps import Leaps
from streamsvc_drivers.frame import VehicleType


@dataclass
class Source:
    name: str  # also the id of a vehicle that has none
    stream: str  # tells apart the senders that share a name
    number: int
    clock_s: float = -math.inf  # of its newest valid sample
    released_s: float = -math.inf  # the clock when slots were last freed
    ended: bool = False
    types: dict[str, VehicleType] = field(default_factory=dict)
    diagnostics: Diagnostics = field(default_factory=Diagnostics)
    leaps: Leaps = field(default_factory=Leaps)
