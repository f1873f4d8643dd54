import re
from typing import get_args

from laminoscan.findings.codes import FlagCode, ReasonCode
from tests.docs.manual import ROOT


def test_the_tables_list_every_code_once_and_no_other():
    section = (ROOT / "docs" / "verdict.md").read_text(encoding="utf-8").partition("\n## Codes\n")[2]
    reasons, flags = (re.findall(r"`([^`]+)`", table) for table in re.findall(r"(?m)(?:^\|.*\n)+", section))
    assert sorted(reasons) == sorted(get_args(ReasonCode))
    assert sorted(flags) == sorted(get_args(FlagCode))
