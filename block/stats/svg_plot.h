// SPDX-License-Identifier: GPL-2.0-or-later
// One chart in SVG. Positions are shares of the plot area, from its lower left corner.
#pragma once

#include <span>
#include <string>

namespace vmfs::stats {

// Safe as an element's text or as an attribute's quoted value.
std::string escape_html(std::string_view text);

class SvgPlot {
public:
    struct Point {
        double x = 0;
        double y = 0;
    };

    // `title` is for screen readers. Text arguments are plain; `style` is a CSS class.
    SvgPlot(std::string_view title, double width, double height);

    void x_label(double x, std::string_view text, bool slanted = false);
    void y_label(double y, std::string_view text);
    void box(Point corner, Point size, std::string_view style, std::string_view tip,
             double opacity = 1);
    void line(std::span<const Point> points, std::string_view style);

    [[nodiscard]] std::string finish() const;

private:
    [[nodiscard]] double left_of(double x) const;
    [[nodiscard]] double top_of(double y) const;

    const double width_;
    const double height_;
    std::string text_;
};

}  // namespace vmfs::stats
