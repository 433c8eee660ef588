"""A run's expectations as JUnit XML, which CI services show."""

from collections.abc import Sequence
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

from farstate.reports.wording import printable
from farstate.scoring.results import Summary
from farstate.scoring.run import finding
from runtime.files.folder import writing


def write_junit(path: Path, title: str, summary: Summary, failures: Sequence[str]) -> None:
    """`failures` are those of the run itself, which then counts as an error."""
    root, title, outcomes = Element("testsuites"), printable(title), summary["expectations"]
    suite = SubElement(root, "testsuite", name=title, errors=str(int(bool(failures))))
    suite.set("failures", str(sum(not outcome["holds"] for outcome in outcomes)))
    for outcome in outcomes:
        case = SubElement(suite, "testcase", classname=title, name=printable(outcome["name"]))
        if not outcome["holds"]:
            SubElement(case, "failure", message=f"expected {outcome['wanted']}, found {finding(outcome)}")
    if failures or not outcomes:
        case = SubElement(suite, "testcase", classname=title, name="the run reaches its end")
        if failures:
            SubElement(case, "error", message=printable("; ".join(failures)))
    suite.set("tests", str(len(suite)))
    SubElement(suite, "system-err").text = "\n".join(map(printable, summary["warnings"]))
    indent(root)
    with writing(path):
        ElementTree(root).write(path, "utf-8", xml_declaration=True)
