"""Tables as text, HTML, Markdown, LaTeX and CSV. Nothing here knows about choice models."""
