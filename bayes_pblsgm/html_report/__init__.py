"""A fit as one self-contained HTML page."""

from bayes_pblsgm.html_report.page import render_report

__all__ = ["render_report"]
