"""The report's first screen and its five steps, as text."""

import textwrap
from pathlib import Path

from cellcache.pipeline.report.assumptions import assumptions
from cellcache.pipeline.report.cautions import confirmation, warnings
from cellcache.pipeline.report.facts import Facts
from cellcache.pipeline.report.steps import chain
from cellcache.pipeline.report.verdict import leading_verdict
from cellcache.pipeline.report.wording import MINUS
from cellcache.pipeline.runs.folder import RunFolder, read_manifest
from cellcache.text import printable

_WIDTH = 100
# Cron's mail and some pipes take nothing but ASCII.
_TO_ASCII = str.maketrans({MINUS: "-", "“": "`", "”": "`", "\N{NO-BREAK SPACE}": " "})


def summary_text(folder: Path) -> str:
    facts = Facts.of(RunFolder(folder), read_manifest(folder))
    verdict = leading_verdict(facts)
    lines = [_wrapped(f"Warning: {warning}") for warning in warnings(facts)]
    if checked := confirmation(facts):
        lines.append(_wrapped(f"Checked: {checked}"))
    lines.append(_wrapped(f"{verdict.headline}."))
    lines.append(_wrapped(f"Assumed: {' '.join(assumptions(facts))}"))
    lines.append("")
    for number, step in enumerate(chain(facts), start=1):
        finding = step.finding
        figure = f"{finding.figure} {finding.unit}" if finding.figure else "not measured"
        lines.append(_wrapped(f"{number}. {step.title}: {figure}"))
        lines.append(_wrapped(" ".join([finding.sentence, *finding.remedies]), indent="   "))
    lines.append("")
    lines.append(_wrapped(f"Next: {verdict.next_step}"))
    lines.append(f"The report is {folder / 'report.html'}")
    return "\n".join(lines)


def _wrapped(text: str, indent: str = "") -> str:
    return textwrap.fill(
        printable(text.translate(_TO_ASCII)),
        _WIDTH,
        initial_indent=indent,
        subsequent_indent=indent,
        break_on_hyphens=False,
    )
