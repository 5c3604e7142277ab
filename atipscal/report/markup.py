"""Small pieces of HTML. Every argument is plain text, and is escaped here, unless it is called `html`."""

from collections.abc import Iterable, Sequence
from html import escape


def printable(text: object) -> str:
    """With control characters and broken code points replaced, as neither XML nor UTF-8 can hold them all."""
    return "".join(character if character.isprintable() else "\ufffd" for character in str(text))


def element(tag: str, text: object, style: str = "") -> str:
    attribute = f' class="{style}"' if style else ""
    return f"<{tag}{attribute}>{escape(printable(text))}</{tag}>"


def number(value: float | None, digits: int) -> str:
    return "\N{EN DASH}" if value is None else f"{value:.{digits}f}"


def table(header: Sequence[str], rows: Iterable[Sequence[object]], numeric: range, marked: Iterable[int] = ()) -> str:
    """`numeric` lists the columns that align right, and `marked` the rows that have a problem."""

    def cells(tag: str, row: Sequence[object]) -> str:
        return "".join(element(tag, cell, "number" if i in numeric else "") for i, cell in enumerate(row))

    starts = dict.fromkeys(marked, '<tr class="problem">')
    body = "\n".join(f"{starts.get(i, '<tr>')}{cells('td', row)}</tr>" for i, row in enumerate(rows))
    head = f"<thead><tr>{cells('th', header)}</tr></thead>" if header else ""
    return f'<div class="scroll"><table>{head}<tbody>{body}</tbody></table></div>'


def figure(html: str, caption: str) -> str:
    return f'<figure><div class="scroll">{html}</div>{element("figcaption", caption)}</figure>'


def section(title: str, *html: str) -> str:
    """Empty if it has nothing to hold."""
    return f"<section>{element('h2', title)}\n{''.join(html)}</section>\n" if any(html) else ""
