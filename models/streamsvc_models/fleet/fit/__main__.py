"""Fit every class, and rewrite `data/fitted.json`."""

import argparse
import json
from pathlib import Path

from streamsvc_models.fleet.designs import DATA, designs
from streamsvc_models.fleet.fit.fitting import fit

parser = argparse.ArgumentParser(prog="python -m streamsvc_models.fleet.fit", description=__doc__)
parser.add_argument("data", type=Path, help="the folder that holds cycles/ and factors/")
data = parser.parse_args().data
if not (data / "factors" / "emep_hot.csv").is_file():
    parser.error(f"{data} has no factors/emep_hot.csv")
lines = [
    f"{json.dumps(name)}:{fit(data, design).model_dump_json(exclude_defaults=True)}"
    for name, design in designs().items()
]
(DATA / "fitted.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
