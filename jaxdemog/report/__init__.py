"""How any result is shown: tables, the style of figures, and the HTML page."""
