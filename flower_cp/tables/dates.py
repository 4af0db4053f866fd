"""Parse single dates and times of day in their usual spellings."""

import re
from datetime import date
from typing import NamedTuple

# The calendar module's names would follow the locale.
MONTHS = (
    "january february march april may june july august september october november "
    "december"
)
WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"
_CLOCK = re.compile(
    r"(?P<hour>\d\d?):(?P<minute>[0-5]\d)(?::(?:(?P<second>[0-5]\d)|60))?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?\s*(?:z|utc|gmt)?"
    r"\s*(?:(?P<sign>[+-])(?P<hours>[01]?\d)(?::?(?P<minutes>[0-5]\d))?(?: utc)?)?",
    re.IGNORECASE,
)
# Dates as a string of their parts: Y a full year, N a short number, M a month's name.
# Each shape gives the role of its parts; those missing depend on the date order.
_ROLES = {
    "YNN": "ymd",
    "YMN": "ymd",
    "NMY": "dmy",
    "NMN": "dmy",
    "MNY": "mdy",
    "MNN": "mdy",
    "YN": "ym",
    "YM": "ym",
    "NY": "my",
    "MY": "my",
    "MN": "my",
}


class Span(NamedTuple):
    """A "day", "week", "month" or "quarter" of the calendar, and its first day."""

    unit: str
    start: date


def name_number(word: str, names: str) -> int | None:
    """Return the place, from 1, of the name that `word` spells or abbreviates."""
    word = word.lower().removesuffix(".")
    found = (at for at, name in enumerate(names.split(), 1) if name.startswith(word))
    return next(found, None) if len(word) >= 3 else None


def parse_date(text: str, order: str) -> Span | None:
    """Return what `text` names, reading a form like 03/04/2024 in `order`."""
    text = text.lower()
    try:
        if match := re.fullmatch(r"(\d{4})[- ]?w(\d\d?)", text):
            return Span("week", date.fromisocalendar(int(match[1]), int(match[2]), 1))
        for form in (r"(?P<y>\d{4})[- ]?q(?P<q>\d)", r"q(?P<q>\d)[- /]?(?P<y>\d{4})"):
            if match := re.fullmatch(form, text):
                return Span(
                    "quarter", date(int(match["y"]), 3 * int(match["q"]) - 2, 1)
                )
        return _day_or_month(text, order)
    except ValueError:
        return None


def _day_or_month(text: str, order: str) -> Span | None:
    text = re.sub(r"^((?:19|20)\d\d)(\d\d)(\d\d)$", r"\1-\2-\3", text)
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b|\b(of|at)\b|[年月日]", " ", text)
    shape, numbers = "", []
    for part in re.findall(r"\d+|[a-z]+|[^-/.,\s]", text):
        if part.isdecimal() and len(part) in (1, 2, 4):
            shape += "Y" if len(part) == 4 else "N"
            numbers.append(int(part))
        elif month := name_number(part, MONTHS):
            shape += "M"
            numbers.append(month)
        elif not name_number(part, WEEKDAYS):
            return None
    roles = order if shape in ("NNY", "NNN") else _ROLES.get(shape)
    # Excel writes a month as Jan-24, whereas "Jan 24" is a day with no year.
    if roles is None or (shape == "MN" and not re.search(r"-\d\d$", text)):
        return None
    parts = dict(zip(roles, numbers, strict=True))
    if "Y" not in shape:
        parts["y"] += 2000 if parts["y"] < 69 else 1900  # The POSIX rule.
    start = date(parts["y"], parts["m"], parts.get("d", 1))
    return Span("day" if "d" in parts else "month", start)


def parse_clock(text: str) -> int | None:
    """Return the seconds after midnight, in UTC if `text` has a zone."""
    match = _CLOCK.fullmatch(text)
    if match is None:
        return None
    hour = int(match["hour"])
    if hour > (12 if match["half"] else 24):
        return None
    if match["half"]:
        hour = hour % 12 + (12 if match["half"] in "pP" else 0)
    offset = 60 * int(match["hours"] or 0) + int(match["minutes"] or 0)
    minutes = 60 * hour + int(match["minute"])
    minutes += offset if match["sign"] == "-" else -offset
    return 60 * minutes + int(match["second"] or 0)
