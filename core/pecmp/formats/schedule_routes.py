"""The simulators of Opera and UCMP keep their own routes after a schedule, in the same file."""

import re

_ROW = re.compile(r"^[ \t]*+(-?\d[^#\n]*)", re.MULTILINE)


def without_routes(text: str) -> tuple[str, int | None]:
    """The schedule alone, and the line where routes began: with slice 0, on a line of its own."""
    slices = 0
    for number, row in enumerate(_ROW.finditer(text)):
        if number == 1 and (count := re.match(r"\d{1,18}", row[1])):
            slices = int(count[0])
        elif number == slices + 2:
            if row[1].strip(" \t,;") == "0":
                return text[: row.start()], text.count("\n", 0, row.start()) + 1
            break
    return text, None
