"""Charts for the benchmarks, as SVG files in build/plots."""

import math
import statistics
from html import escape
from typing import Iterable, Mapping, Optional, Sequence

from .paths import BUILD

Line = Sequence[tuple[float, float]]
COLOURS = ["#1b6ca8", "#c8500a", "#3d8b37"]
LEFT, TOP, WIDTH, HEIGHT = 70, 50, 620, 220


def _ticks(most: float) -> list[float]:
    unit = 10.0 ** math.floor(math.log10(most / 4))
    step = next(unit * each for each in (1, 2, 5, 10) if most / (unit * each) <= 6)
    return [step * index for index in range(math.ceil(most / step) + 1)]


def _text(x: int, y: int, words: str, more: str = "") -> str:
    return f'<text x="{x}" y="{y}" {more}>{escape(words)}</text>'


def _path(points: Sequence[tuple[int, int]], colour: str, more: str = "") -> str:
    joined = " ".join("%d,%d" % point for point in points)
    return f'<polyline points="{joined}" fill="none" stroke="{colour}" {more}/>'


def _save(name: str, title: str, height: int, keys: Iterable[str], parts: list[str]) -> None:
    head = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="720" height="{height}" '
        'font-family="sans-serif" font-size="12"><rect width="100%" height="100%" fill="white"/>',
        _text(LEFT, 18, title, 'font-weight="bold"'),
    ]
    for index, words in enumerate(keys):
        head.append(_text(LEFT + 200 * index, 38, f"— {words}", f'fill="{COLOURS[index]}"'))
    file = BUILD / "plots" / f"{name}.svg"
    file.parent.mkdir(exist_ok=True)
    file.write_text("\n".join([*head, *parts, "</svg>\n"]))
    print(f"  plotted in {file}")


def plot(
    name: str,
    title: str,
    lines: Mapping[str, Line],
    marks: Optional[Mapping[str, float]] = None,
    unit: str = "seconds",
) -> None:
    """`marks` are named places along the horizontal axis, which is in `unit`."""
    across = _ticks(max(x for line in lines.values() for x, _ in line))
    up = _ticks(max(y for line in lines.values() for _, y in line))

    def at(x: float, y: float) -> tuple[int, int]:
        return round(LEFT + x / across[-1] * WIDTH), round(TOP + (1 - y / up[-1]) * HEIGHT)

    parts = [_text(LEFT + WIDTH // 2, 308, unit, 'text-anchor="middle"')]
    for y in up:
        parts.append(_path([at(0, y), at(across[-1], y)], "#ddd"))
        parts.append(_text(LEFT - 6, at(0, y)[1] + 4, f"{y:,g}", 'text-anchor="end"'))
    parts += [_text(at(x, 0)[0], 288, f"{x:g}", 'text-anchor="middle"') for x in across]
    for words, x in (marks or {}).items():
        parts.append(_path([at(x, 0), at(x, up[-1])], "#777", 'stroke-dasharray="4"'))
        parts.append(_text(at(x, 0)[0] + 4, TOP + 14, words))
    for colour, line in zip(COLOURS, lines.values()):
        parts.append(_path([at(*point) for point in line], colour, 'stroke-width="2"'))
    _save(name, title, 320, lines, parts)


def plot_ratios(name: str, title: str, rows: Mapping[str, Sequence[float]]) -> None:
    """For each row, the median of its rounds' ratios, on a bar that spans their middle half."""
    left, width, step = 240, 450, 16
    quartiles = {words: statistics.quantiles(ratios) for words, ratios in rows.items()}
    across = _ticks(max(1.0, *(each[-1] for each in quartiles.values())))
    bottom = TOP + step * len(rows)

    def at(ratio: float) -> int:
        return round(left + ratio / across[-1] * width)

    parts = []
    for x in {*across, 1.0}:
        parts.append(_path([(at(x), TOP - step), (at(x), bottom)], "#333" if x == 1 else "#ddd"))
        parts.append(_text(at(x), bottom + 14, f"{x:g}x", 'text-anchor="middle"'))
    for index, (words, (low, median, high)) in enumerate(quartiles.items()):
        y = TOP + step * index
        parts.append(_text(left - 8, y + 4, words, 'text-anchor="end"'))
        parts.append(_path([(at(low), y), (at(high), y)], COLOURS[0], 'stroke-width="2"'))
        parts.append(f'<circle cx="{at(median)}" cy="{y}" r="4" fill="{COLOURS[0]}"/>')
    _save(name, title, bottom + 24, [], parts)
