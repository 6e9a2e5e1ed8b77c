// SPDX-License-Identifier: GPL-2.0-or-later
#include "stats/svg_plot.h"

#include <array>

#include "base/text.h"

namespace vmfs::stats {
namespace {

// Room for the labels, in pixels.
constexpr double left_margin = 58;
constexpr double right_margin = 20;
constexpr double top_margin = 8;
constexpr double bottom_margin = 46;

}  // namespace

std::string escape_html(std::string_view text) {
    std::string escaped;
    for (const char byte : printable(text)) {
        if (std::string_view("&<>\"'").find(byte) == std::string_view::npos) {
            escaped += byte;
        } else {
            escaped += fmt::format("&#{};", static_cast<int>(byte));
        }
    }
    return escaped;
}

SvgPlot::SvgPlot(std::string_view title, double width, double height)
    : width_(width),
      height_(height),
      text_(fmt::format(R"(<svg viewBox="0 0 {} {}" role="img" aria-label="{}">)", width, height,
                        escape_html(title))) {}

double SvgPlot::left_of(double x) const {
    return left_margin + x * (width_ - left_margin - right_margin);
}

double SvgPlot::top_of(double y) const {
    return top_margin + (1 - y) * (height_ - top_margin - bottom_margin);
}

void SvgPlot::x_label(double x, std::string_view text, bool slanted) {
    text_ += fmt::format(
        R"svg(<text transform="translate({:.1f} {:.1f}) rotate({})" text-anchor="{}">{}</text>)svg",
        left_of(x) + (slanted ? 3 : 0), top_of(0) + (slanted ? 8 : 16), slanted ? -70 : 0,
        slanted ? "end" : "middle", escape_html(text));
}

void SvgPlot::y_label(double y, std::string_view text) {
    line(std::array{Point{0, y}, Point{1, y}}, "grid");
    text_ += fmt::format(R"(<text x="{}" y="{:.1f}" text-anchor="end">{}</text>)", left_margin - 5,
                         top_of(y) + 3.5, escape_html(text));
}

void SvgPlot::box(Point corner, Point size, std::string_view style, std::string_view tip,
                  double opacity) {
    text_ += fmt::format(
        R"(<rect class="{}" x="{:.1f}" y="{:.1f}" width="{:.1f}" height="{:.1f}" opacity="{:.2f}"><title>{}</title></rect>)",
        style, left_of(corner.x), top_of(corner.y + size.y), left_of(size.x) - left_of(0),
        top_of(0) - top_of(size.y), opacity, escape_html(tip));
}

void SvgPlot::line(std::span<const Point> points, std::string_view style) {
    text_ += fmt::format(R"(<polyline class="{}" points=")", style);
    for (const Point& point : points)
        text_ += fmt::format("{:.1f},{:.1f} ", left_of(point.x), top_of(point.y));
    text_ += R"("/>)";
}

std::string SvgPlot::finish() const {
    return text_ + "</svg>";
}

}  // namespace vmfs::stats
