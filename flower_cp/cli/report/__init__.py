"""The HTML report. Importing this package needs the ``plot`` extra."""

from flower_cp.cli.report.page import render_report

__all__ = ["render_report"]
