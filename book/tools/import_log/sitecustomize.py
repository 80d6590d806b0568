"""With this folder on PYTHONPATH, every Python process adds the wwtp modules that it loads to a file."""

import os
import sys


class _Log:
    def find_spec(self, name: str, *_: object) -> None:
        if name.partition(".")[0] == "wwtp":
            with open(os.environ["WWTP_IMPORT_LOG"], "a", encoding="utf-8") as file:
                file.write(f"{name}\n")


sys.meta_path.insert(0, _Log())
