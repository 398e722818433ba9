"""The report's charts, as the plain dicts that Plotly takes."""
