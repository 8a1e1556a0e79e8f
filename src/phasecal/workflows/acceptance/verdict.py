"""The verdict on each requirement, and all of them as JUnit XML."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, TypeAlias
from xml.etree import ElementTree

Outcome: TypeAlias = Literal["passed", "failed", "not measured"]


@dataclass(frozen=True, slots=True)
class RequirementResult:
    name: str  # the key, and the signal or bias that it is about
    required: str
    measured: str  # or why it is not
    outcome: Outcome
    value: float | None = None


@dataclass(frozen=True, slots=True)
class CheckResult:
    source: str
    receiver: str
    firmware: str
    verdicts: tuple[RequirementResult, ...]

    @property
    def passed(self) -> bool:
        return all(verdict.outcome == "passed" for verdict in self.verdicts)

    def __bool__(self) -> bool:
        """So that `assert check_receiver(...)` cannot pass a rejected receiver."""
        return self.passed


def against_limit(
    key: str, limit: float | None, value: float | None, why_not: str, about: str = ""
) -> Iterator[RequirementResult]:
    """Yield the verdict on a `min_` or `max_` key, if it is set."""
    if limit is None:
        return
    is_floor, name = key.startswith("min_"), f"{key} {about}".strip()
    required = f"at {'least' if is_floor else 'most'} {limit:g}"
    if value is None:
        yield RequirementResult(name, required, why_not, "not measured")
        return
    holds = value >= limit if is_floor else value <= limit
    shown = f"{value:.4g}" if value < math.inf else "without end"
    if not holds and shown == f"{limit:.4g}":  # a failure must not look like the limit
        shown = f"{value:.10g}"
    yield RequirementResult(name, required, shown, "passed" if holds else "failed", value)


def junit_xml(result: CheckResult) -> str:
    """What was not measured is a failure, since a CI system would take a skipped test for green."""
    failures = sum(verdict.outcome != "passed" for verdict in result.verdicts)
    counts = {"tests": str(len(result.verdicts)), "failures": str(failures), "errors": "0"}
    root = ElementTree.Element("testsuites", counts)
    suite = ElementTree.SubElement(root, "testsuite", counts, name="phasecal check", skipped="0")
    properties = ElementTree.SubElement(suite, "properties")
    for name in ("source", "receiver", "firmware"):
        ElementTree.SubElement(properties, "property", name=name, value=_fit(getattr(result, name)))
    for verdict in result.verdicts:
        name, text = _fit(verdict.name), _fit(f"required {verdict.required}; {_finding(verdict)}")
        case = ElementTree.SubElement(suite, "testcase", name=name, classname="phasecal.check")
        if verdict.outcome != "passed":
            ElementTree.SubElement(case, "failure", type=verdict.outcome, message=text).text = text
        ElementTree.SubElement(case, "system-out").text = text
    ElementTree.indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{ElementTree.tostring(root, "unicode")}\n'


def _finding(verdict: RequirementResult) -> str:
    return (
        f"{'not measured:' if verdict.outcome == 'not measured' else 'measured'} {verdict.measured}"
    )


def _fit(text: str) -> str:
    """XML cannot hold control characters, even escaped."""
    return "".join(character if character.isprintable() else "?" for character in text)
