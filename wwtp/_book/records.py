"""The records of two real plants, which are other people's and are not shipped.

``python -m wwtp._book.records``, which is ``make data``, downloads them. Nothing else does.
"""

import argparse
import errno
import hashlib
import logging
import os
import sys
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import platformdirs

from wwtp._core.errors import WwtpError

_SERVER = "https://raw.githubusercontent.com"
_TIMEOUT = 30  # Seconds of silence from the server.
_DOWNLOAD = "`make data` (with no clone, `python -m wwtp._book.records`)"


class _Download(NamedTuple):
    plant: str
    repository: str
    commit: str
    file: str
    sha256: str

    @property
    def url(self) -> str:
        return f"{_SERVER}/{self.repository}/{self.commit}/{self.file}"

    @property
    def name(self) -> Path:
        return Path(self.plant.lower(), Path(self.file).name)

    @property
    def path(self) -> Path:
        # Apart from the compiled code, which is deleted or moved more freely than a download is repeated.
        folder = os.environ.get("WWTP_DATA") or platformdirs.user_cache_dir("wwtp-records", appauthor=False)
        return Path(folder).absolute() / self.name


_BOULDER = _Download(
    "Boulder",
    "rachwhatsit/mowater_pkg",
    "ce5386397d9f45f55afe5a1846dcac1285764f82",
    "mowateR/data/boulder_ammonia.rda",
    "4793ce326154fc16b803f2c3cd0c56feebcd462d0ea834607a57b60b3faa58dd",
)
_MUSCATINE = _Download(
    "Muscatine",
    "hunter-schroer/municipal-biogas-forecasting",
    "199f913b08b0ae41e08ccdd44b4e86fc4b15aa32",
    "LAB/LABS-raw.csv",
    "fb677c03240411de7555e24aef0d51314dc4a126f1f35b39865b524459c5c4e2",
)


def boulder() -> pd.DataFrame:
    """An aeration basin every 5 minutes, as published, indexed by the plant's local clock.

    By C. Marks of the City of Boulder, and L. Durell and A. Hering of MoWaTER. MIT licence.
    """
    path = _verified(_BOULDER)
    import rdata

    # The times are seconds since 1970 of the local clock, and rdata has no reader for their classes.
    classes = dict(rdata.conversion.DEFAULT_CLASS_MAP)
    classes["POSIXct"] = classes["POSIXt"] = lambda seconds, _: seconds
    (table,) = rdata.read_rda(path, constructor_dict=classes).values()
    return table.set_index(pd.to_datetime(table.pop("Date.Time"), unit="s")).rename(columns=str)


def muscatine() -> pd.DataFrame:
    """Two digesters day by day, as published, indexed by the date.

    By H. Schroer and C. Just (2024), from the plant of Muscatine. MIT licence.
    """
    table, date = pd.read_csv(_verified(_MUSCATINE)), ["Year", "Month", "Day"]
    return table.drop(columns=date).set_index(pd.to_datetime(table[date]).rename("Date"))


def missing() -> str | None:
    """Why a record is absent, if one is. A damaged one is not: it must fail a check, and not skip it."""
    return _absence(_BOULDER) or _absence(_MUSCATINE)


def _remedy(record: _Download) -> str:
    if os.environ.get("WWTP_DATA"):
        return f"Put the published file there, or unset WWTP_DATA and run {_DOWNLOAD}."
    return f"Run {_DOWNLOAD}, or set WWTP_DATA to a folder that holds {record.name}."


def _absence(record: _Download) -> str | None:
    if os.path.exists(record.path):
        return None
    return f"The {record.plant} record is not at {record.path}. {_remedy(record)}"


def _is_right(record: _Download) -> bool:
    return hashlib.sha256(record.path.read_bytes()).hexdigest() == record.sha256


def _verified(record: _Download) -> Path:
    if reason := _absence(record):
        raise WwtpError(reason)
    try:
        if _is_right(record):
            return record.path
        fault = "is damaged or another version: its SHA-256 is not the published file's"
    except OSError as error:
        fault = f"cannot be read ({error.strerror})"
    raise WwtpError(f"The {record.plant} record at {record.path} {fault}. {_remedy(record)}")


def _clear(path: Path) -> None:
    """Leave a writable folder with no such file, since pooch would keep a damaged one if the download failed.

    pooch also uses tempfile, which on Windows retries for ever in a folder that it may not write.
    """
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.unlink(missing_ok=True)
        path.touch()
        path.unlink()
    except OSError as error:
        raise WwtpError(f"{path} cannot be written ({error.strerror})") from None


def _download(record: _Download) -> None:
    import pooch
    import requests

    pooch.get_logger().setLevel(logging.WARNING)
    again = "Check the connection, and try again"
    try:
        if record.path.exists() and _is_right(record):
            return
        _clear(record.path)
        print(f"Downloading {record.url}", flush=True)
        # pooch gives the file its name only once the checksum is right.
        pooch.retrieve(
            record.url,
            f"sha256:{record.sha256}",
            record.path.name,
            record.path.parent,
            downloader=pooch.HTTPDownloader(timeout=_TIMEOUT),
        )
        return
    except requests.HTTPError as error:
        cause, remedy = f"the server refused it ({error})", "Try again later"
    except WwtpError as error:
        cause, remedy = str(error), "Make that place writable"
    except requests.exceptions.ChunkedEncodingError:
        cause, remedy = "the transfer broke off", again
    except requests.exceptions.SSLError as error:
        cause, remedy = f"no secure connection was made ({error})", "Check the certificates and any proxy"
    except requests.RequestException as error:
        cause, remedy = f"the connection failed ({type(error).__name__})", again
    except (OSError, ValueError) as error:
        cause, remedy = f"{type(error).__name__}: {str(error).rstrip('.')}", "Correct that and try again"
        if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
            cause, remedy = f"there is no room for {record.path}", "Make room for it there"
        elif str(error).startswith("SHA256 hash"):
            cause, remedy = "what arrived has the wrong SHA-256, and was deleted", "Try again"
    raise WwtpError(
        f"The {record.plant} record was not downloaded: {cause}. {remedy}, or get {record.file} from "
        f"{record.repository} on GitHub, and set WWTP_DATA to a folder that holds it as {record.name}."
    )


def main(arguments: list[str] | None = None) -> None:
    argparse.ArgumentParser(
        prog="python -m wwtp._book.records",
        description="Download the Boulder and Muscatine records. If WWTP_DATA is set, only check them there.",
    ).parse_args(arguments)
    failures = []
    for record in _BOULDER, _MUSCATINE:
        try:
            if not os.environ.get("WWTP_DATA"):
                _download(record)
            print(f"The {record.plant} record is at {_verified(record)}, with the right SHA-256.", flush=True)
        except WwtpError as error:
            failures.append(str(error))
        except KeyboardInterrupt:
            sys.exit("Interrupted. Run it again to get the rest.")
    if failures:
        sys.exit("\n".join(failures))


if __name__ == "__main__":
    main()
