"""What a cell looks like, before anything is known about its column."""

import re
import unicodedata
from collections.abc import Sequence

Cell = str | float  # a spreadsheet's numbers stay numbers; all else is text
Row = tuple[int, list[Cell]]  # with the number that an editor or a spreadsheet shows

NANOSECONDS = {
    spelling: size
    for size, spellings in {
        1: "ns",
        10**3: "us μs usec microsecond microseconds",
        10**6: "ms msec millisecond milliseconds",
        10**9: "s sec secs second seconds",
        60 * 10**9: "min mins minute minutes",
        3600 * 10**9: "h hr hrs hour hours",
        86400 * 10**9: "d day days",
    }.items()
    for spelling in spellings.split()
}
SERIAL_DAYS = range(25_569, 73_051)  # 1970 to 2100, as spreadsheets count days
UNIT = "|".join(sorted(NANOSECONDS, key=len, reverse=True))
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")

_DIGITS = r"\d{1,3}(?:[,.' ]\d{2})*(?:[,.' ]\d{3})+(?:[.,]\d*)?|\d+[.,]?\d*|[.,]\d+"
NUMBER = re.compile(rf"([-+]?(?:{_DIGITS})(?:e[-+]?\d+)?)(?: ?({UNIT}))?")
TIME = r"(\d{1,6}):(\d\d?)(?::(\d\d?))?(?:[.,](\d+))?(?: ?([ap])\.?m\.?)?"
ZONE = r" ?(z|(?:utc|gmt)? ?[-+]\d\d?:?(?:\d\d)?|[a-z]{2,4}t|utc)"
CLOCK = re.compile(rf"(?:(\d+)(?: days?,? |\.))?{TIME}(?:{ZONE})?")
MONTH = rf"(?:{'|'.join(MONTHS)})[a-z]*\.?"
_DAY = (
    rf"\d{{1,4}}(?:-\d\d?-|/\d\d?/|\. ?\d\d?\. ?)\d{{1,4}}"
    rf"|\d\d?(?:st|nd|rd|th|\.)?[-/ ]?{MONTH}"
    rf"|\d{{1,4}}(?:st|nd|rd|th|\.)?[-/ ]?{MONTH}[-/, ]*\d{{1,4}}"
    rf"|{MONTH}[-/ ]+\d\d?(?:st|nd|rd|th)?(?:[-/, ]+\d{{4}})?"
)
DATE = re.compile(
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?({_DAY})"
    rf"(?:(?:[t:_]|,? (?:at )?){TIME}(?:{ZONE})?(?: (\d{{4}}))?)?"
)
# Durations in several units. Among those, m can only be the minute.
SPAN_UNITS = NANOSECONDS | {"m": NANOSECONDS["min"], "mn": NANOSECONDS["min"]}
SPAN_UNITS |= dict.fromkeys(("w", "wk", "week", "weeks"), 7 * NANOSECONDS["d"])
_AMOUNT = r"\d+(?:[.,]\d+)?"
_TERM = rf"{_AMOUNT} ?(?:{'|'.join(sorted(SPAN_UNITS, key=len, reverse=True))})\.?"
SPAN = re.compile(
    rf"{_TERM}(?:(?:,? (?:and )?|:)?{_TERM}){{0,6}}(?: ?\d\d?)?"
    rf"|\d+' ?\d\d?(?:[.,]\d{{1,2}})?"
    rf"|p(?=.*\d)(?:{_AMOUNT}w)?(?:{_AMOUNT}d)?(?:t(?:{_AMOUNT}h)?(?:{_AMOUNT}m)?(?:{_AMOUNT}s)?)?"
)
_MISSING = re.compile(r"[-+]?(?:nan|inf|infinity)|n/?a|nat|null|none|[-?]+|#[a-z/0]+[!?]|#n/a")
# As in 20240311T135740, 20240311_1357, 20240311 13:57:40 and 2024-03-11_13-57-40.
_COMPACT = re.compile(
    r"((?:19|20)\d\d)-?([01]\d)-?([0-3]\d)[-Tt_ ]([0-2]\d)([-.:]?)([0-5]\d)(?:\5(\d\d))?(?!\d)"
)
VALUES = ("number", "span", "clock", "date")
_LONGEST = 80
_PLAIN = str.maketrans(
    {"−": "-", "’": "'", "′": "'", "\u200b": "", "\u200e": "", "\ufeff": "", "\0": ""}
)


def tidy(cell: Cell) -> str:
    """In lower case, with single spaces, ordinary digits and no marks that only protect text."""
    text = str(cell)
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFKC", text).translate(_PLAIN)
    if len(text) > 12 and text[4] + text[13:14] != "-:" and (stamp := _COMPACT.match(text)):
        seconds = f":{stamp[7]}" if stamp[7] else ""
        text = stamp.expand(r"\1-\2-\3 \4:\6") + seconds + text[stamp.end() :]
    return " ".join(text.lower().split()).removeprefix('="').strip("\"'")


def name_key(name: Cell) -> str:
    """A name apart from its letter case and from what joins its words."""
    return re.sub(r"[ _-]+", " ", tidy(name).removeprefix("# "))


def filled(cells: Sequence[Cell]) -> list[Cell]:
    return [cell for cell in cells if tidy(cell)]


def shape(cell: Cell) -> str:
    """One of empty, number, span, clock, date, missing (a mark such as n/a) and text."""
    text = tidy(cell)
    if not text or len(text) > _LONGEST:
        return "text" if text else "empty"
    patterns = {"number": NUMBER, "clock": CLOCK, "date": DATE, "span": SPAN, "missing": _MISSING}
    return next((name for name, pattern in patterns.items() if pattern.fullmatch(text)), "text")


def is_value(cell: Cell) -> bool:
    return shape(cell) in VALUES
