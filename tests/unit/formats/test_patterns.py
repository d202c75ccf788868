"""Before 3.11.5, as on Debian 12, Python goes on from where `(?:a)*+` failed. `(?>a)*+` is safe."""

import ast
import re

from tests.support import ROOT

ESCAPE_OR_SET = r"\\.|\[\^?\]?(?:\\.|[^]\\])*\]"
BRACKET = r"\((?:\?>)?|\)(?:(?:[*+?]|\{[\d,]+\})\+)?"


def repeats_a_plain_group_possessively(pattern):
    opened = []
    for bracket in re.findall(BRACKET, re.sub(ESCAPE_OR_SET, "x", pattern)):
        if bracket.startswith("("):
            opened.append(bracket)
        elif opened and opened.pop() == "(" and bracket != ")":
            return True
    return False


def test_no_pattern_depends_on_a_mended_python():
    assert repeats_a_plain_group_possessively(r"(?:\(|(?>[)])*+)*+")
    assert not repeats_a_plain_group_possessively(r"(?>\(|(?:[)]))*+")
    risky = [
        f"{file.relative_to(ROOT)}:{node.lineno}"
        for file in ROOT.glob("*/pecmp*/**/*.py")
        for node in ast.walk(ast.parse(file.read_text()))
        if isinstance(node, ast.Constant) and repeats_a_plain_group_possessively(str(node.value))
    ]
    assert risky == []
