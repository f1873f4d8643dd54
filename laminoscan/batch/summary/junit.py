"""JUnit XML, in the form that the schemas of both Ant and Jenkins allow. Only an accept passes."""

import platform
from collections import Counter
from collections.abc import Iterator, Sequence
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from laminoscan.batch.outcome import Outcome, now
from laminoscan.batch.summary.words import NOT_INSPECTED, has_verdict, one_line, reasons_of, tally, verdict_of

_MOST_REASONS = 20


def summary_xml(outcomes: Sequence[Outcome]) -> bytes:
    counts = Counter(map(verdict_of, outcomes))
    start = min((outcome.time for outcome in outcomes), default=now())
    suite = Element(
        "testsuite",
        name="laminoscan",
        timestamp=f"{start.astimezone():%Y-%m-%dT%H:%M:%S}",
        hostname=one_line(platform.node()) or "localhost",
        tests=str(len(outcomes)),
        failures=str(counts["reject"] + counts["review"]),
        errors=str(counts[NOT_INSPECTED]),
        time=f"{sum(outcome.seconds for outcome in outcomes):.3f}",
    )
    SubElement(suite, "properties")
    suite.extend(map(_case, outcomes, _names(outcomes)))
    SubElement(suite, "system-out").text = tally(outcomes)
    SubElement(suite, "system-err")
    indent(suite)
    document: bytes = tostring(suite, encoding="utf-8", xml_declaration=True)
    return document + b"\n"


def _names(outcomes: Sequence[Outcome]) -> Iterator[str]:
    """Some readers keep one case of each name, so a namesake's pass could hide a failure."""
    taken: set[str] = set()
    for number, outcome in enumerate(outcomes, 1):
        name = one_line(f"{outcome.name} ({outcome.serial})" if outcome.serial else outcome.name)
        while not name or name in taken:
            name = f"{name} #{number}".strip()
        taken.add(name)
        yield name


def _case(outcome: Outcome, name: str) -> Element:
    classname = one_line(outcome.recipe) or "laminoscan"
    case = Element("testcase", name=name, classname=classname, time=f"{outcome.seconds:.3f}")
    if outcome.status != "accept":
        reasons = reasons_of(outcome, _MOST_REASONS)
        places = [f"Scan: {outcome.scan}", *([f"Result: {outcome.result}"] if outcome.result else [])]
        message = ": ".join([verdict_of(outcome).upper(), *reasons[:1]])
        problem = SubElement(case, "failure" if has_verdict(outcome) else "error", type=outcome.status, message=message)
        problem.text = "\n".join([*reasons, *map(one_line, places)])
    return case
