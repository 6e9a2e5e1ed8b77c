// SPDX-License-Identifier: GPL-2.0-or-later
#include "stats/html_report.h"

#include "stats/charts.h"
#include "stats/findings.h"
#include "stats/svg_plot.h"
#include "stats/wording.h"

namespace vmfs::stats {
namespace {

constexpr std::string_view page_head = R"(<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<style>
:root { --page: #f5f6f8; --card: #fff; --ink: #1c2330; --soft: #59637a; --rule: #dde1e8; }
@media (prefers-color-scheme: dark) {
  :root { --page: #14171d; --card: #1d222b; --ink: #e4e8ef; --soft: #9aa4b8; --rule: #343b49; }
}
.all { --paint: #7c879c; } .read { --paint: #1f7ae0; } .write { --paint: #e8820c; }
.heat { --paint: #c2255c; }
body { margin: 0 auto; padding: 8px 20px 32px; max-width: 1560px; background: var(--page);
  color: var(--ink); font: 15px/1.45 system-ui, sans-serif; overflow-wrap: anywhere; }
h1 { font-size: 22px; margin: 18px 0 2px; } h2 { font-size: 16px; margin: 18px 0 8px; }
p, figcaption, th { color: var(--soft); font-weight: normal; } p { margin: 2px 0; }
a { color: inherit; } b { color: var(--ink); } ul { margin: 6px 0 0; padding-left: 20px; }
section + section { margin-top: 40px; }
.cards { display: grid; gap: 12px; grid-template-columns: repeat(auto-fill, minmax(min(400px, 100%), 1fr)); }
.summary { display: flex; flex-wrap: wrap; gap: 12px; margin-top: 12px; }
.summary > :first-child { flex: 2 1 500px; font-size: 15px; } .summary > * { flex: 1 1 240px; }
figure { margin: 0; padding: 10px 12px; background: var(--card); border: 1px solid var(--rule);
  border-radius: 6px; font-size: 13px; break-inside: avoid; }
.key { margin-left: 10px; white-space: nowrap; }
.key::before { content: ""; display: inline-block; width: 9px; height: 9px; margin-right: 4px;
  background: var(--paint); }
svg { display: block; width: 100%; margin-top: 6px; } text { font-size: 10px; fill: var(--soft); }
rect { fill: var(--paint); } polyline { fill: none; stroke: var(--paint); stroke-width: 2; }
polyline.grid { stroke: var(--rule); stroke-width: 1; }
table { width: 100%; border-collapse: collapse; font-variant-numeric: tabular-nums; }
td, th { padding: 1px 4px; text-align: right; } th:first-child { text-align: left; }
</style>
)";

std::string percentile_figure(const Details& details) {
    if (details.percentiles.empty()) return "";
    std::string text =
        "<figure><figcaption><b>Latency percentiles</b></figcaption>"
        "<table><tr><th><th>p50<th>p99<th>p99.9";
    for (const Percentiles& one : details.percentiles) {
        text += fmt::format("<tr><th>{}", name_of(one.direction));
        for (const uint64_t value : {one.p50_ns, one.p99_ns, one.p999_ns}) {
            text += "<td>" + human_latency(static_cast<double>(value));
        }
    }
    return text + "</table></figure>";
}

std::string report_summary(const Snapshot& snapshot) {
    std::string text = fmt::format("<h1>{}</h1>\n<p>From {}", escape_html(snapshot.label()),
                                   escape_html(snapshot.source));
    if (snapshot.details) {
        text += fmt::format(", over {}: {}",
                            human_latency(static_cast<double>(snapshot.details->elapsed_ns)),
                            describe_counters(snapshot.details->counters));
    } else {
        text += ". A CSV holds no percentiles, heat maps, history or miss-ratio curve";
    }
    text += ".</p>\n";
    if (snapshot.trace)
        text += fmt::format("<p>Trace {}.</p>\n", escape_html(describe_trace(*snapshot.trace)));

    const std::vector<std::string> found = findings(snapshot);
    text += R"(<div class="summary"><figure><figcaption><b>Findings</b></figcaption><ul>)";
    for (const std::string& finding : found)
        text += fmt::format("<li>{}</li>\n", escape_html(finding));
    if (found.empty()) text += "<li>Too few reads and writes to tell anything.</li>";
    return text + "</ul></figure>" +
           (snapshot.details ? percentile_figure(*snapshot.details) : "") + "</div>\n";
}

std::string card_group(std::string_view heading, const std::string& figures) {
    if (figures.empty()) return "";
    return fmt::format("<h2>{}</h2>\n<div class=\"cards\">\n{}</div>\n", heading, figures);
}

std::string report_section(const Snapshot& snapshot) {
    std::string histograms;
    for (size_t metric = 0; metric < metric_names.size(); metric++) {
        histograms += histogram_chart(snapshot, static_cast<Metric>(metric));
    }
    std::string text = report_summary(snapshot) +
                       card_group("Histograms, by each bucket's upper limit", histograms);
    if (!snapshot.details) return text;

    std::string maps;
    for (const HeatMap& map : snapshot.details->heat_maps) maps += heat_map_chart(map);
    return text +
           card_group("What is slow, and what a cache would do",
                      maps + curve_chart(*snapshot.details)) +
           card_group("History", history_charts(*snapshot.details));
}

}  // namespace

std::string write_html_report(std::span<const Snapshot> snapshots) {
    std::string page(page_head);
    page += fmt::format("<title>Disk workload: {}</title>\n",
                        snapshots.size() == 1 ? escape_html(snapshots[0].label())
                                              : fmt::format("{} disks", snapshots.size()));
    if (snapshots.size() > 1) {
        page += "<nav><ul>";
        for (size_t index = 0; index < snapshots.size(); index++) {
            page += fmt::format("<li><a href=\"#disk{}\">{}</a></li>\n", index,
                                escape_html(snapshots[index].label()));
        }
        page += "</ul></nav>\n";
    }
    for (size_t index = 0; index < snapshots.size(); index++) {
        page += fmt::format("<section id=\"disk{}\">\n{}</section>\n", index,
                            report_section(snapshots[index]));
    }
    return page + "</html>\n";
}

}  // namespace vmfs::stats
