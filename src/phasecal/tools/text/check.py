"""The result of `check`."""

from phasecal.tools.text.tables import printable, text_table
from phasecal.workflows.acceptance.verdict import CheckResult

_WORDS = {"passed": "pass", "failed": "FAIL", "not measured": "NOT MEASURED"}


def check_table(result: CheckResult) -> str:
    names = ", ".join(filter(None, [result.receiver, result.firmware]))
    rows = [(_WORDS[v.outcome], v.name, v.required, v.measured) for v in result.verdicts]
    met = sum(verdict.outcome == "passed" for verdict in result.verdicts)
    return "\n".join(
        [
            printable(f"{result.source} ({names})" if names else result.source),
            text_table(("Result", "Requirement", "Required", "Measured"), rows),
            f"{'Accepted' if result.passed else 'Rejected'}: {met} of {len(rows)} are met",
        ]
    )


def rejection(result: CheckResult) -> str:
    return "not met: " + ", ".join(v.name for v in result.verdicts if v.outcome != "passed")
