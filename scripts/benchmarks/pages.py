"""Tables between markers in a Markdown page."""

import re


def table(header, rows):
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows])


def fill(page, name, text):
    """Replace what stands between the markers <!-- name --> and <!-- /name -->, or add it."""
    old, block = page.read_text() if page.exists() else "", f"<!-- {name} -->\n{text}\n<!-- /{name} -->"
    new, count = re.subn(f"<!-- {name} -->.*?<!-- /{name} -->", lambda _: block, old, flags=re.DOTALL)
    page.write_text(new if count else f"{old}\n{block}\n")
