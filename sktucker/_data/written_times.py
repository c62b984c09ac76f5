"""Times that are written as text, or packed into whole numbers: "Q1 2019", "Mar", 20190331."""

import datetime as dt
import re
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from sktucker._tensor.products import Array

_MONTHS = [
    "january february march april may june july august september october november december",
    "januar februar märz april mai juni juli august september oktober november dezember",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
]
_WEEKDAYS = [
    "monday tuesday wednesday thursday friday saturday sunday",
    "montag dienstag mittwoch donnerstag freitag samstag sonntag",
    "lundi mardi mercredi jeudi vendredi samedi dimanche",
    "lunes martes miércoles jueves viernes sábado domingo",
]
CYCLE_LENGTHS = {"month name": 12, "weekday name": 7}
# Two letters could be anyone's initials, unless most of a week is there.
_SHORTEST, _SHORTEST_OF_MANY, _MANY = 3, 2, 5

_FIELDS = {
    "Y": r"(?P<year>(?:1[89]|2[01])\d\d)",
    "y": r"'?(?P<year>\d\d)",
    "m": r"(?P<month>\d\d?)",
    "b": r"(?P<name>[^\W\d_]{3,})",
    "d": r"(?P<day>\d\d?)(?:st|nd|rd|th)?",
    "q": r"(?P<quarter>[1-4])",
    "w": r"(?P<week>\d\d?)",
    "Q": "(?:q|qtr|quarter)",
    "W": "(?:w|wk|week|kw|cw)",
    "M": "m",
}
# Two numbers need a mark between them, but a number and a word do not.
_SEPARATOR = r"(?:[-/._, ]+|(?<!\d)|(?!\d))"
_CLOCK = (
    r"(?:[ t,]+(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))? ?(?P<half>[ap]m)?)?"
)
_LAYOUTS = "Ym mY YMm Yb bY by YQq QqY qQY Qqy qQy YWw WwY Ymd Ybd dmY mdY dmy mdy dbY bdY dby"
_WRITTEN = [
    re.compile(_SEPARATOR.join(_FIELDS[field] for field in layout) + _CLOCK * ("d" in layout))
    for layout in _LAYOUTS.split()
]
# In order of preference: "2011-12" is a school year and 201903 a month, if all labels can be.
_PACKED = [
    re.compile(_FIELDS["Y"] + rest)
    for rest in (
        r"[-/](?:\d\d)?(?P<next_year>\d\d)",
        _FIELDS["q"],
        r"(?P<month>\d\d)",
        r"(?P<week>\d\d)",
        r"(?P<day_of_year>\d{3})",
        r"(?P<month>\d\d)(?P<day>\d\d)(?P<hour>\d\d)?(?P<minute>\d\d)?(?P<second>\d\d)?",
    )
]
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d.*")
# Months differ in length by up to this ratio.
_EVEN_STEPS = 31 / 28


def read_written(texts: list[str]) -> tuple[str, Array] | None:
    """Return the kind of time that all the texts name, and their places, or None if there is none.

    Instants are in seconds, and periods are counted. If day and month could be either way round,
    the one reading that is evenly spaced wins.
    """
    words = [" ".join(text.casefold().split()).removesuffix(".") for text in texts]
    if (named := _calendar_names(words)) is not None:
        return named
    if all(map(_ISO_DATE.fullmatch, words)):
        with suppress(ValueError):
            instants = [dt.datetime.fromisoformat(word.upper()) for word in words]
            return "instant", np.array(list(map(seconds_of, instants)))
    if (packed := next(_readings(words, _PACKED), None)) is not None:
        return packed
    readings = list({own[1].tobytes(): own for own in _readings(words, _WRITTEN)}.values())
    if len(readings) > 1:
        readings = [own for own in readings if _is_even(own[1])]
    return readings[0] if len(readings) == 1 else None


def first_date_among(texts: list[str]) -> str | None:
    """Return a text that can be read as a date on its own, if most of the first hundred can."""
    dates = [
        text
        for text in texts[:100]
        if _ISO_DATE.fullmatch(text) or any(_readings([text.casefold()], _WRITTEN))
    ]
    return dates[0] if 2 * len(dates) > len(texts[:100]) else None


def seconds_of(instant: dt.datetime) -> float:
    """Return the seconds since 1970. A time with no zone is taken for UTC."""
    return (instant if instant.tzinfo else instant.replace(tzinfo=dt.UTC)).timestamp()


def _readings(words: list[str], forms: list[re.Pattern[str]]) -> Iterator[tuple[str, Array]]:
    for form in forms:
        with suppress(ValueError):
            kinds, places = zip(*(_read(word, form) for word in words), strict=True)
            yield kinds[0], np.array(places, float)


def _read(word: str, form: re.Pattern[str]) -> tuple[str, float]:
    if (match := form.fullmatch(word)) is None:
        raise ValueError(word)
    fields = {name: text for name, text in match.groupdict().items() if text}
    year = int(fields["year"])
    if year < 100:
        # As in POSIX, 69 is 1969 and 68 is 2068.
        year += 1900 if year >= 69 else 2000
    if "next_year" in fields:
        if int(fields["next_year"]) != (year + 1) % 100:
            raise ValueError(word)
        return "year", year
    if "quarter" in fields:
        return "quarter", 4 * year + int(fields["quarter"])
    if "week" in fields:
        return "week", dt.date.fromisocalendar(year, int(fields["week"]), 1).toordinal() // 7
    if "day_of_year" in fields:
        return "instant", seconds_of(dt.datetime.strptime(word, "%Y%j"))
    month = int(fields["month"]) if "month" in fields else _month_named(fields["name"])
    hour, minute = int(fields.get("hour", 0)), int(fields.get("minute", 0))
    if "half" in fields:
        hour = hour % 12 + 12 * (fields["half"] == "pm")
    instant = dt.datetime(year, month, int(fields.get("day", 1)), hour, minute)
    if "day" not in fields:
        return "month", 12 * year + month
    return "instant", seconds_of(instant) + float(fields.get("second", 0))


def _month_named(word: str) -> int:
    (position,) = {k for cycle in _MONTHS for k in _matches(word, cycle)}
    return position + 1


def _matches(word: str, cycle: str) -> list[int]:
    return [k for k, name in enumerate(cycle.split()) if name.startswith(word)]


def _calendar_names(words: list[str]) -> tuple[str, Array] | None:
    """Place names, whole or cut short, in the year or the week."""
    shortest = _SHORTEST_OF_MANY if len(words) >= _MANY else _SHORTEST
    if not 2 <= len(words) <= 12 or min(map(len, words)) < shortest:
        return None
    for kind, cycles in zip(CYCLE_LENGTHS, (_MONTHS, _WEEKDAYS), strict=True):
        for cycle in cycles:
            positions = [found[0] for word in words if len(found := _matches(word, cycle)) == 1]
            if len(set(positions)) == len(words):
                return kind, np.array(positions, float)
    return None


def _is_even(places: Array) -> bool:
    steps = np.diff(np.unique(places))
    return len(steps) > 0 and bool(steps.max() <= _EVEN_STEPS * steps.min())
