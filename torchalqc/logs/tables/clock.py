"""A column of times as numbers, and the rows that follow each other by one period."""

import datetime
import re
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from .cells import NUMERIC

DAY = 86400.0
CHUNK = 2**17  # times split at once
# A step may differ from the period by some times the usual jitter, but by no more than half of
# it, from where it is nearer to no round or two.
LEAST_SLACK, MOST_SLACK, JITTERS = 0.25, 0.5, 8
COARSE = 1 / 3  # if this share of the rows repeat a time, the clock is coarser than the period
_STAMP = re.compile(
    r"(.*?)T?(\d+:\d\d(?::\d\d)?(?:[.,:]\d+)?\s*(?:[ap]\.?m\b\.?)?)"
    r"\s*(?:Z\b|UTC|GMT)?\s*([-+]\d\d:?(?:\d\d)?)?(.*)|(.*)",
    re.IGNORECASE | re.DOTALL,
)
_NUMERIC_DATE = re.compile(r"(?:[a-z]+\.?,? )?(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})\.?", re.I)
_ANY_MARKS = re.compile(
    r"^(\d{1,4})([^\dA-Za-z]{1,2})(\d\d?)[^\dA-Za-z]{1,2}(\d{1,4})[^\dA-SU-Za-z]{1,3}"
    r"(\d\d?)\D{1,2}(\d\d)(?:[^\dA-Za-z]{1,2}(\d\d(?:[.,]\d+)?))?[^\dA-Za-z]*$"
)
_DURATION = r"[\d.]+ ?(?:ms|s|sec|min|h|days?)"
_COMPACT = {8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


class Times(NamedTuple):
    values: np.ndarray  # NaN where there is none
    kind: str  # "number", in the column's own unit; or in seconds "date", or "clock" with no day


def from_numbers(values: np.ndarray) -> Times:
    """Such as seconds or a count, unless they spell dates like 202401311200."""
    known = values[~np.isnan(values)]
    digits = len(f"{known[0]:.0f}") if len(known) else 0
    if digits in _COMPACT and (known % 1 == 0).all() and 19 <= known[0] / 10 ** (digits - 2) < 21:
        text = pd.Series(values).astype("Int64").astype(str)
        dates = from_dates(pd.to_datetime(text, format=_COMPACT[digits], errors="coerce"))
        if np.isfinite(dates.values).sum() == len(known):
            return dates
    return Times(values, "number")


def from_dates(column: pd.Series) -> Times:
    if isinstance(column.dtype, pd.ArrowDtype):
        column = pd.Series(column.to_numpy(object, na_value=pd.NaT)).infer_objects()
    if column.dtype.kind == "m":
        return Times(column.dt.total_seconds().to_numpy(float), "clock")
    since = pd.to_datetime(column, utc=True) - pd.Timestamp(0, tz="UTC")
    return Times(since.dt.total_seconds().to_numpy(float), "date")


def from_text(column: pd.Series, dayfirst: bool | None) -> list[Times]:
    """The best reading, or two if dates such as 01/02/2024 leave them equally good."""
    text = column.astype(str).where(column.notna(), "").str.strip()
    iso = from_dates(pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)).values
    orders = (True, False) if dayfirst is None else (dayfirst,)
    readings, dated = np.tile(iso, (len(orders), 1)), np.isfinite(iso)
    rest, elapsed = np.flatnonzero(~dated), np.zeros_like(dated)
    for start in range(0, len(rest), CHUNK):
        rows = rest[start : start + CHUNK]
        day, time, zone = _split(_respelled(text.iloc[rows]))
        dated[rows] = day != ""
        elapsed[rows] = day.str.fullmatch(_DURATION)
        clock = _each(time, _seconds) - _each(zone, _offset)
        for reading, first in zip(readings, orders, strict=True):
            reading[rows] = _each(day, _midnight, first) + clock
    readings[:, (text == "").to_numpy()] = np.nan
    # A time of day cannot be placed among dates. Among "1 day, 2:00:00" it is of the first day.
    if (dated & ~elapsed & np.isfinite(readings).any(0)).any():
        readings[:, ~dated] = np.nan
    counts = np.isfinite(readings).sum(1)
    best = readings[counts == counts.max()]
    kind = "date" if (dated & np.isfinite(best[0])).any() else "clock"
    same = np.array_equal(best[0], best[-1], equal_nan=True)
    return [Times(values, kind) for values in best[: 1 if same else 2]]


def _respelled(text: pd.Series) -> pd.Series:
    """With the usual marks between the numbers, if the first has others: 2026年1月20日 08時00分."""
    first = _ANY_MARKS.fullmatch(text.iloc[0])
    if not first or first[2] in "-/." and first[0][first.end(5)] == ":":
        return text
    mark = "." if first[2].strip() == "." else "/"

    def usual(match: re.Match[str]) -> str:
        return f"{mark.join(match.group(1, 3, 4))} {match[5]}:{match[6]}:{match[7] or '00'}"

    return text.str.replace(_ANY_MARKS, usual, regex=True)


def looks_dated(cell: str) -> bool:
    """Whether it has the digits of a date or of a time of day, whether or not it can be read."""
    groups = re.findall(r"\d+", cell)
    spelled = len(groups) >= 3 or len(groups) == 2 and len("".join(groups)) >= 12
    is_number = NUMERIC.fullmatch(cell) and cell.count(".") < 2
    return spelled and not is_number or bool(re.search(r"\d:\d\d", cell))


def _split(text: pd.Series) -> tuple[pd.Series, pd.Series, pd.Series]:
    """The day, the time of day and the offset. Cut where the first is, few ends are distinct."""
    first = _STAMP.fullmatch(text.iloc[0])
    cut = max(first.start(2), 0) if first else 0
    alike = text.str[:cut].str.fullmatch(r"[^:]*\s")
    codes, ends = pd.factorize(text.str[cut:].where(alike, text))
    parts = ends.str.extract(_STAMP).fillna("").iloc[codes].set_axis(text.index)
    day = text.str[:cut].where(alike, "") + parts[0] + " " + parts[3] + parts[4]
    return day.str.strip(" ,_-"), parts[1], parts[2]


def _each(texts: pd.Series, parse: Callable[..., float], *options: bool) -> np.ndarray:
    codes, distinct = pd.factorize(texts)
    return np.array([parse(text, *options) for text in distinct.tolist()])[codes]


def _seconds(clock: str) -> float:
    fields = re.findall(r"\d+", clock)
    if not fields:
        return 0.0
    if re.fullmatch(r"\d+:\d\d[.,]\d+", clock):  # minutes, as a spreadsheet shows a short time
        fields = ["0", *fields]
    hours, minutes, seconds, fraction = [*fields, "0", "0"][:4]
    half = re.search("[ap]", clock.lower())
    hour = int(hours) % 12 + 12 * (half[0] == "p") if half else int(hours)
    return 3600 * hour + 60 * int(minutes) + float(f"{seconds}.{fraction}")


def _offset(zone: str) -> float:
    digits = zone[1:].replace(":", "").ljust(4, "0")
    return (-1 if zone[:1] == "-" else 1) * (3600 * int(digits[:2]) + 60 * int(digits[2:]))


def _midnight(day: str, dayfirst: bool) -> float:
    """In seconds. A duration such as "2 days" or "5 s" counts too, and a zone's name does not."""
    day = re.sub(r"\s+\(?[A-Z]{1,3}[SDE]?T\)?(?<!OCT)(?<!SEPT)(?=\s|$)", "", day).strip(" ,")
    if not day:
        return 0.0
    with suppress(ValueError, OverflowError):
        if match := _NUMERIC_DATE.fullmatch(day):
            a, b, c = int(match[1]), int(match[3]), int(match[4])
            if len(match[1]) > 2:
                date = datetime.date(a, b, c)
            else:  # with dots the day always comes first
                month, number = (b, a) if dayfirst or match[2] == "." else (a, b)
                date = datetime.date(c + 2000 * (c < 100), month, number)
            return (date - datetime.date(1970, 1, 1)).days * DAY
        if re.fullmatch(_DURATION, day):
            return pd.Timedelta(day).total_seconds()
        if re.search(r"[A-Za-z]{3}", day) and len(re.findall(r"\d", day)) > 2:
            return pd.Timestamp(day).timestamp()
    return np.nan


class Pace(NamedTuple):
    period: float  # below 0 if the newest row comes first
    regular: np.ndarray  # (rows − 1,): whether the next row is one period on
    share: float  # of the steps, which are


def pace(times: Times) -> Pace | None:
    """None if time never moves."""
    steps = np.diff(times.values)
    if times.kind == "clock":  # it may pass midnight
        steps = np.where(abs(steps) > DAY / 2, (steps + DAY / 2) % DAY - DAY / 2, steps)
    moving = np.isfinite(steps) & (steps != 0)
    if not moving.any():
        return None
    sign = -1 if (steps < 0).sum() > (steps > 0).sum() else 1
    steps = steps * sign
    usual = np.quantile(steps[steps > 0], 0.5, method="lower")
    error = abs(steps / usual - 1)
    jitter = np.median(error[error < MOST_SLACK])
    regular = error < np.clip(JITTERS * jitter, LEAST_SLACK, MOST_SLACK)
    period, share = steps[regular].mean(), regular.sum() / (steps > 0).sum()
    if (steps == 0).mean() >= COARSE and moving.sum() > 1:
        # Rows that share a time follow each other, unless some of them are missing.
        tick = np.cumsum(np.r_[0, steps != 0])
        sizes = np.bincount(tick)
        inner = np.quantile(sizes[1:-1], 0.5, method="higher")
        whole = sizes >= inner - (np.mean(sizes[1:-1] == inner) < 1 - COARSE)
        whole[[0, -1]] = True
        if inner > 1:
            regular = (regular | (steps == 0)) & whole[tick[1:]] & whole[tick[:-1]]
            period /= sizes[1:-1][whole[1:-1]].mean()
    return Pace(sign * float(period), regular, float(share))
