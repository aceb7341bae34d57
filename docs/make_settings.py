"""Write reference/settings.md from the declarations of the settings: `python docs/make_settings.py`."""

from collections.abc import Iterable
from pathlib import Path

from streamsvc.service.config import PREFIX, Config
from streamsvc.settings import Declaration, Settings, declarations
from streamsvc_drivers.driver import Options
from streamsvc_models.conditions import Corrections

PAGE = Path(__file__).parent / "reference" / "settings.md"
TEXT = """# Settings

<!-- docs/make_settings.py writes this page. Edit that, or the declarations. -->

A setting's key is its keyword in Python, and its name in the TOML file of `serve --config`. `serve` also
reads it from the environment, where `window_s` is `{prefix}WINDOW_S`. A key may be spelt like its flag,
as in `max-gap`.

Flags beat the environment, which beats the file. An unknown key in the file is an error, and an unknown
variable a warning. Paths in the file are relative to it.

```toml
network = "city.net.xml"
window_s = 300
every_s = 60
watch = ["a27", "-123#0"]
```

## A run

`run`, `explain`, `serve`, `demo` and Python share these. A stored run keeps those that it began with.

{run}

## Corrections

These are settings of a run too, and can change while it is live. The defaults correct nothing. See
[corrections](../methods/corrections.md).

{corrections}

## The service

Only `serve` takes these. Passwords and tokens are not settings; see [access](../guides/operations.md#access).

{service}

## Reading a source

`run`, `feed`, `explain`, `calibrate` and `factors kinematic` take these flags, and Python takes the keys.
Each [driver](drivers.md) reads those that concern it.

{reading}
"""


def _row(declared: Declaration) -> str:
    meaning = declared.meaning
    if declared.only:
        meaning += f" A flag of `{'` and `'.join(declared.only.split())}` only."
    codes = declared.name, declared.flag, declared.unit, declared.default_text
    texts = [*(code and f"`{code}`" for code in codes), meaning]
    return "| " + " | ".join(text.replace("|", r"\|") for text in texts) + " |"


def _table(declared: Iterable[Declaration]) -> str:
    return "\n".join(["| Key | Flag | Value | Default | Meaning |", "|---" * 5 + "|", *map(_row, declared)])


def page() -> str:
    return TEXT.format(
        prefix=PREFIX,
        run=_table(each for each in declarations(Settings) if each.name not in Corrections.model_fields),
        corrections=_table(declarations(Corrections)),
        service=_table(each for each in declarations(Config) if each.name not in Settings.model_fields),
        reading=_table(declarations(Options)),
    )


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
