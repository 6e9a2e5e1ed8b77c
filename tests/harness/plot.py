"""Lines over time, as an SVG file in build/plots."""

import math
from typing import Mapping, Sequence

from harness.paths import BUILD

Line = Sequence[tuple[float, float]]
COLOURS = ["#1b6ca8", "#c8500a", "#3d8b37"]
LEFT, TOP, WIDTH, HEIGHT = 70, 50, 620, 220


def _ticks(most: float) -> list[float]:
    unit = 10.0 ** math.floor(math.log10(most / 4))
    step = next(unit * each for each in (1, 2, 5, 10) if most / (unit * each) <= 6)
    return [step * index for index in range(math.ceil(most / step) + 1)]


def plot(name: str, title: str, lines: Mapping[str, Line], marks: Mapping[str, float]) -> None:
    """`marks` are named moments, in seconds."""
    across = _ticks(max(x for line in lines.values() for x, _ in line))
    up = _ticks(max(y for line in lines.values() for _, y in line))

    def at(x: float, y: float) -> tuple[int, int]:
        return round(LEFT + x / across[-1] * WIDTH), round(TOP + (1 - y / up[-1]) * HEIGHT)

    def text(x: int, y: int, words: str, more: str = "") -> str:
        return f'<text x="{x}" y="{y}" {more}>{words}</text>'

    def path(points: Line, colour: str, more: str = "") -> str:
        joined = " ".join("%d,%d" % at(*point) for point in points)
        return f'<polyline points="{joined}" fill="none" stroke="{colour}" {more}/>'

    parts = [
        '<svg xmlns="http://www.w3.org/2000/svg" width="720" height="320" '
        'font-family="sans-serif" font-size="12"><rect width="720" height="320" fill="white"/>',
        text(LEFT, 18, title, 'font-weight="bold"'),
        text(LEFT + WIDTH // 2, 308, "seconds", 'text-anchor="middle"'),
    ]
    for y in up:
        parts.append(path([(0, y), (across[-1], y)], "#ddd"))
        parts.append(text(LEFT - 6, at(0, y)[1] + 4, f"{y:,g}", 'text-anchor="end"'))
    parts += [text(at(x, 0)[0], 288, f"{x:g}", 'text-anchor="middle"') for x in across]
    for words, x in marks.items():
        parts.append(path([(x, 0), (x, up[-1])], "#777", 'stroke-dasharray="4"'))
        parts.append(text(at(x, 0)[0] + 4, TOP + 14, words))
    for index, (words, line) in enumerate(lines.items()):
        parts.append(path(line, COLOURS[index], 'stroke-width="2"'))
        parts.append(text(LEFT + 200 * index, 38, f"— {words}", f'fill="{COLOURS[index]}"'))
    file = BUILD / "plots" / f"{name}.svg"
    file.parent.mkdir(exist_ok=True)
    file.write_text("\n".join([*parts, "</svg>\n"]))
    print(f"  plotted in {file}")
