"""Turns the dates and times of day that loggers write into seconds from the first of them."""

import re
from datetime import date

import numpy as np

from pymor_lsmm.errors import LSMMError, warn

HOUR = 3600
DAY = 24 * HOUR

_MONTHS = ('jan', 'feb', 'mar', 'apr', 'may', 'jun', 'jul', 'aug', 'sep', 'oct', 'nov', 'dec')

_DATE = (r'[0-9]{1,4}(?P<separator>[-/.])[0-9]{1,2}(?P=separator)[0-9]{1,4}'
         rf'|[0-9]{{1,4}}[-/. ](?:{"|".join(_MONTHS)})[-/. ][0-9]{{1,4}}')
_TIME = (r'(?P<hour>[0-9]{1,4}):(?P<minute>[0-5][0-9])(?::(?P<second>[0-5][0-9](?:[.,][0-9]+)?))? ?(?P<half>[ap]m)?'
         r' ?(?P<zone>z|utc|[+-][0-9]{2}(?::?[0-9]{2})?)?')
_STAMP = re.compile(rf"'?(?:(?P<date>{_DATE})(?:t|,? +|$))?(?:{_TIME})?", re.IGNORECASE)


def is_timestamp(cell: str) -> bool:
    """Whether it is a date, a time of day, or both."""
    stamp = _STAMP.fullmatch(cell)
    return stamp is not None and bool(stamp['date'] or stamp['hour'])


def seconds_from_first(cells: list[str], lines: list[int]) -> np.ndarray:
    """The time of each stamp after the first. `lines` are their places in the file, for errors."""
    dates: list[str] = []
    times_of_day = []
    for cell, line in zip(cells, lines, strict=True):
        stamp = _STAMP.fullmatch(cell)
        if stamp is None or not (stamp['date'] or stamp['second']):  # A bare 12:30 may also be minutes and seconds.
            raise _not_a_stamp(cell, line)
        if dates and bool(stamp['date']) != bool(dates[0]):
            raise _not_a_stamp(cell, line)
        dates.append(stamp['date'])
        times_of_day.append(_time_of_day(stamp))

    seconds = np.array(times_of_day) - times_of_day[0]
    if dates[0]:
        seconds += DAY * _days(dates, seconds, lines)
    else:
        passes_midnight = np.diff(seconds, prepend=0) < HOUR - DAY
        seconds += DAY * np.cumsum(passes_midnight)
    _warn_of_summer_time(seconds, lines)
    return seconds.round(9)


def _not_a_stamp(cell: str, line: int) -> LSMMError:
    return LSMMError(f'Line {line} holds {cell[:40]!r} where a complete time stamp belongs; write all stamps like '
                     '2024-03-30 23:59:30.5.')


def _time_of_day(stamp: re.Match[str]) -> float:
    """In seconds, and in UTC if the stamp has a zone."""
    if not stamp['hour']:
        return 0.0
    hour = int(stamp['hour'])
    if stamp['half']:
        hour = hour % 12 + (12 if stamp['half'].lower() == 'pm' else 0)
    seconds = HOUR * hour + 60 * int(stamp['minute']) + float((stamp['second'] or '0').replace(',', '.'))
    zone = stamp['zone'] or ''
    if zone.startswith(('+', '-')):
        digits = zone[1:].replace(':', '')
        offset = HOUR * int(digits[:2]) + 60 * int(digits[2:] or 0)
        seconds -= offset if zone[0] == '+' else -offset
    return seconds


def _days(dates: list[str], seconds: np.ndarray, lines: list[int]) -> np.ndarray:
    """The days from the first date. Where 01/02/2024 has two readings, the course of the record must decide."""
    readings: list[np.ndarray] = []
    for order in _possible_orders(dates[0]):
        try:
            day_numbers = {text: _day_number(text, order) for text in set(dates)}
        except ValueError:
            continue
        days = np.array([day_numbers[text] for text in dates]) - day_numbers[dates[0]]
        if not any(np.array_equal(days, other) for other in readings):
            readings.append(days)
    if not readings:
        raise LSMMError(f'Some date from line {lines[0]} on does not exist, or is written unlike the others; write all '
                        'dates like 2024-03-30.')

    readings = [days for days in readings if (np.diff(seconds + DAY * days) >= 0).all()] or readings[:1]
    if len(readings) > 1:
        readings = [days for days in readings if _runs_through_midnight(days, seconds)]
    if len(readings) != 1:
        raise LSMMError(f'Dates like {dates[0]!r} leave open which number is the day; write them like 2024-03-30.')
    return readings[0]


def _possible_orders(text: str) -> list[str]:
    """The orders of year, month and day in which a date like this is commonly written."""
    if re.match('[0-9]{4}', text):
        return ['ymd']
    if '.' in text or re.search('[a-zA-Z]', text):
        return ['dmy']
    return ['dmy', 'mdy', 'ymd']


def _day_number(text: str, order: str) -> int:
    parts = dict(zip(order, re.split('[-/. ]', text.lower()), strict=True))
    year = int(parts['y']) + (2000 if len(parts['y']) <= 2 else 0)
    month = _MONTHS.index(parts['m']) + 1 if parts['m'] in _MONTHS else int(parts['m'])
    return date(year, month, int(parts['d'])).toordinal()


def _runs_through_midnight(days: np.ndarray, seconds: np.ndarray) -> bool:
    """Whether the steps from one date to the next are about as long as those within a day."""
    steps = np.diff(seconds + DAY * days)
    changes_date = np.diff(days) != 0
    return bool(steps[changes_date].max(initial=0) <= 2 * steps[~changes_date].max(initial=0))


def _warn_of_summer_time(seconds: np.ndarray, lines: list[int]) -> None:
    """A clock that is put forward leaves a gap of one hour. One that is put back is refused, as the time falls."""
    steps = np.diff(seconds)
    usual_step = np.median(steps) if steps.size else HOUR
    gaps = np.flatnonzero(np.abs(steps - usual_step - HOUR) < usual_step / 2)
    if gaps.size and usual_step < HOUR:
        warn(f'One hour is missing before line {lines[gaps[0] + 1]}, and is read as a gap in the record. If the clock '
             'was put forward for summer time, write the stamps in UTC or with their zone.')
