"""Markdown tables, printed a row at a time so that a long run shows its progress."""

import textwrap


def section(title: str, text: str) -> None:
    print(f"\n## {title}\n\n{textwrap.fill(text, 100)}", flush=True)


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def table(*headings: str) -> None:
    print()
    row(*headings)
    row(*["---"] * len(headings))


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def duration(seconds: float) -> str:
    for unit, size in (("s", 1), ("ms", 1e-3)):
        if seconds >= size:
            return f"{figure(seconds / size)} {unit}"
    return f"{figure(seconds * 1e6)} µs"


def verdict(met: bool, converged: bool = True) -> str:
    """Speed without the answer meets no target."""
    if not converged:
        return "MISSED (not converged)"
    return "met" if met else "MISSED"
