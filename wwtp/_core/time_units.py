"""The units of time, and the length of each in seconds. Loads no library."""

SECONDS_IN = {
    **dict.fromkeys(["ms", "millisecond", "milliseconds"], 1e-3),
    **dict.fromkeys(["s", "sec", "secs", "second", "seconds"], 1.0),
    **dict.fromkeys(["min", "mins", "minute", "minutes"], 60.0),
    **dict.fromkeys(["h", "hr", "hrs", "hour", "hours"], 3600.0),
    **dict.fromkeys(["d", "day", "days"], 86400.0),
    **dict.fromkeys(["wk", "week", "weeks"], 604800.0),
}
# These count only where a unit is expected, since "std" or "j" in a name means something else.
OTHER_LANGUAGES = {
    **dict.fromkeys(["sek", "с"], "s"),
    "мин": "min",
    **dict.fromkeys(["std", "stunden", "heures", "horas", "uur", "ч", "час"], "h"),
    **dict.fromkeys(["tage", "j", "jours", "días", "сут"], "d"),
}
# The units that a model's time may have.
SECONDS = {unit: SECONDS_IN[unit] for unit in ("s", "min", "h", "d")}


def seconds_in(unit: str) -> float | None:
    return SECONDS_IN.get(OTHER_LANGUAGES.get(unit.lower(), unit.lower()))
