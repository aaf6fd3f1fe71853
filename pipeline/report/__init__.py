"""`report.html` and the plots beside it."""
