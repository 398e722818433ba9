"""What a result shows, decided and worded once. The terminal, the page and the workbook only lay it out.

Where the terminal has a shorter form of a finding than the page, one function gives both.
"""
