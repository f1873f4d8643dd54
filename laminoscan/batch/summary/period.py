"""The start of the period that a summary covers, as a person types it."""

import re
from datetime import datetime, time, timedelta

from laminoscan.errors import InputError


def moment(text: str, now: datetime, field: str = "--since") -> datetime:
    """Local, unless it has an offset. A time of day alone is the last one that has passed, as a night shift needs."""
    written = re.sub(r"(^|[ T])(\d:)", r"\g<1>0\2", text.strip())
    try:
        if not re.match(r"\d\d:", written):
            return datetime.fromisoformat(written).astimezone()
        days = (
            datetime.combine(now.date() + timedelta(shift), time.fromisoformat(written)) for shift in (1, 0, -1, -2)
        )
        return next(found for day in days if (found := day.astimezone()) <= now)
    except (ValueError, OverflowError, OSError):
        raise InputError(
            f'{field}: "{text}" is no date or time. Write it as 2026-03-14, "2026-03-14 06:00" or 06:00.'
        ) from None
