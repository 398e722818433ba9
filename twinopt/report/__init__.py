"""Results for the eye, drawn from result.json alone: the terminal's text, report.html and the notebook display."""
