"""What each section or page of report.html shows, ready for its template."""
