"""The names of national fleets, such as DE-2030."""

import re
from pathlib import Path

from streamsvc_models.errors import ModelError

YEARS = range(2017, 2036)

# By Eurostat's codes and names.
MEMBERS = {
    "AT": "Austria", "BE": "Belgium", "BG": "Bulgaria", "CY": "Cyprus", "CZ": "Czechia", "DE": "Germany",
    "DK": "Denmark", "EE": "Estonia", "EL": "Greece", "ES": "Spain", "FI": "Finland", "FR": "France",
    "HR": "Croatia", "HU": "Hungary", "IE": "Ireland", "IT": "Italy", "LT": "Lithuania", "LU": "Luxembourg",
    "LV": "Latvia", "MT": "Malta", "NL": "Netherlands", "PL": "Poland", "PT": "Portugal", "RO": "Romania",
    "SE": "Sweden", "SI": "Slovenia", "SK": "Slovakia",
}  # fmt: skip
COUNTRIES = {
    "EU": "European Union", **MEMBERS,
    "AL": "Albania", "BA": "Bosnia and Herzegovina", "CH": "Switzerland", "GE": "Georgia", "IS": "Iceland",
    "LI": "Liechtenstein", "MD": "Moldova", "ME": "Montenegro", "MK": "North Macedonia", "NO": "Norway",
    "RS": "Serbia", "TR": "Türkiye", "UA": "Ukraine", "UK": "United Kingdom", "XK": "Kosovo",
}  # fmt: skip
ISO_CODES = {"GR": "EL", "GB": "UK"}


def looks_like_a_fleet(name: str | Path) -> bool:
    return bool(re.fullmatch(r"[A-Za-z]{2,3}-[0-9]{1,9}", str(name)))


def names_a_fleet(name: str | Path, folder: Path = Path()) -> bool:
    """A file of that name comes first."""
    return looks_like_a_fleet(name) and not (folder / name).is_file()


def country_and_year(name: str) -> tuple[str, int]:
    code, _, year = name.upper().partition("-")
    code = ISO_CODES.get(code, code)
    if not (looks_like_a_fleet(name) and code in COUNTRIES and int(year) in YEARS):
        raise unknown_fleet(name)
    return code, int(year)


def _as_meant(name: str) -> tuple[str, str | None, str]:
    """The country as it is written, its code if we have it, and the year, whatever stands between them."""
    stem = name[:200].rstrip("0123456789")
    country = re.sub(r"[\W_]+$", "", stem)
    codes = {code: code for code in COUNTRIES} | ISO_CODES
    codes |= {words.upper(): code for code, words in COUNTRIES.items()}
    return country, codes.get(country.upper()), name[len(stem) : 200]


def names_a_country(name: str) -> bool:
    """Whether a fleet is meant, however it is written."""
    return _as_meant(name)[1] is not None


def unknown_fleet(name: str) -> ModelError:
    country, code, year = _as_meant(name)
    if not code:
        cause = f"{country!r} is no country's code" if year else "nor is there such a file"
    elif not year:
        cause = f"give the country's code and a year, as in {code}-2024"
    elif int(year) not in YEARS:
        cause = f"the year {year} is not covered"
    else:
        cause = f"write {code}-{year}, with the country's code and a plain hyphen"
    return ModelError(
        f"there is no fleet {name[:200]!r}: {cause}. A national fleet is named like DE-2030, with a year "
        f"from {YEARS[0]} to {YEARS[-1]} and one of {', '.join(sorted(COUNTRIES))}"
    )
