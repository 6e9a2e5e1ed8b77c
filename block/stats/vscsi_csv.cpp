// SPDX-License-Identifier: GPL-2.0-or-later
#include "stats/vscsi_csv.h"

#include <map>

#include "base/text.h"
#include "stats/spreadsheet.h"

namespace vmfs::stats {
namespace {

constexpr std::string_view title_mark = "Histogram:";
constexpr std::string_view world_label = "virtual machine worldGroupID";

// By Metric and Direction. The window's size follows that of the closest distance.
constexpr std::array<std::array<std::string_view, 3>, 6> csv_titles{{
    {"IO lengths of commands", "IO lengths of Read commands", "IO lengths of Write commands"},
    {"distance (in LBNs) between successive commands",
     "distance (in LBNs) between successive Read commands",
     "distance (in LBNs) between successive Write commands"},
    {"distance (in LBNs) between each command from the closest of previous "},
    {"number of outstanding IOs when a new IO is issued",
     "number of outstanding Read IOs when a new Read IO is issued",
     "number of outstanding Write IOs when a new Write IO is issued"},
    {"latency of IOs in Microseconds (us)", "latency of Read IOs in Microseconds (us)",
     "latency of Write IOs in Microseconds (us)"},
    {"latency of IO interarrival time in Microseconds (us)",
     "latency of IO interarrival time for Reads in Microseconds (us)",
     "latency of IO interarrival time for Writes in Microseconds (us)"},
}};

// The overflow bucket repeats the last limit.
int64_t csv_limit(const Scale& scale, size_t bucket) {
    return scale.limits()[std::min(bucket, scale.limits().size() - 1)];
}

std::string folded(std::string_view text) {
    std::string lower(text);
    for (char& byte : lower)
        byte = byte >= 'A' && byte <= 'Z' ? static_cast<char>(byte + 32) : byte;
    return lower;
}

std::string shown_cell(std::string_view cell) {
    return printable(cell.substr(0, 80));
}

// No title has one in it, so the first after a title's start is the file's.
std::optional<char> find_delimiter(std::string_view text) {
    const size_t at = text.find_first_of(",;\t|", folded(text).find(folded(title_mark)));
    return at == std::string_view::npos ? std::nullopt : std::optional(text[at]);
}

class CsvParser {
public:
    CsvParser(std::string_view text, char delimiter) : reader_(text, delimiter) {}

    Result<std::vector<Snapshot>> parse() {
        while (const auto row = reader_.next()) {
            line_ = row->line;
            if (folded(row->cells[0]).starts_with(folded(title_mark))) {
                TRY(read_histogram(*row));
            } else if (is_data(*row)) {
                return bad("this row belongs to no histogram; a title row is missing or damaged");
            }
        }
        if (snapshots_.empty()) return fail(Code::unformatted, "it holds no vscsiStats histogram");
        return std::move(snapshots_);
    }

private:
    // Headings, notes and dates may stand between histograms.
    static bool is_data(const SheetRow& row) {
        return row.cells.size() > 1 && whole_number(row.cells[1]) &&
               (whole_number(row.cells[0]) || folded(row.cells[0]) == "min");
    }

    [[nodiscard]] Failure bad(std::string_view why) const {
        return fail(Code::corrupt, "line {}: {}", line_, why);
    }

    Result<SheetRow> next_pair(std::string_view wanted) {
        auto row = reader_.next();
        if (!row) return bad(fmt::format("the file is cut off here, before {}", wanted));
        line_ = row->line;
        if (row->cells.size() < 2) return bad(fmt::format("expected {}, in two cells", wanted));
        return std::move(*row);
    }

    [[nodiscard]] Result<int64_t> number(std::string_view cell, int64_t lowest) const {
        const auto value = whole_number(cell);
        if (value && *value >= lowest) return *value;
        return bad(fmt::format("'{}' is not a whole number{}", shown_cell(cell),
                               lowest == 0 ? " from 0 up" : ""));
    }

    Result<SheetRow> labelled_row(std::string_view label) {
        SheetRow row = TRY(next_pair(fmt::format("the '{}' row", label)));
        if (folded(row.cells[0]) == folded(label)) return row;
        return bad(fmt::format("expected '{}', not '{}'", label, shown_cell(row.cells[0])));
    }

    Result<int64_t> labelled_number(std::string_view label, int64_t lowest) {
        const SheetRow row = TRY(labelled_row(label));
        return number(row.cells[1], lowest);
    }

    [[nodiscard]] Result<Histogram> recognise(std::string_view cell, uint32_t& window) const {
        std::string title = folded(cell.substr(title_mark.size()));
        title.erase(0, title.find_first_not_of(' '));
        for (size_t index = 0; index < csv_titles.size(); index++) {
            for (size_t side = 0; side < directions.size(); side++) {
                if (title.empty() || title != folded(csv_titles[index][side])) continue;
                return Histogram{static_cast<Metric>(index), directions[side]};
            }
        }
        const std::string closest =
            folded(csv_titles[static_cast<size_t>(Metric::seek_closest)][0]);
        const auto size =
            title.starts_with(closest) ? parse_decimal(title.substr(closest.size())) : std::nullopt;
        if (!size || *size == 0 || *size > UINT32_MAX) {
            return bad(
                fmt::format("'{}' is no title that 'vscsiStats -c' writes", shown_cell(cell)));
        }
        window = static_cast<uint32_t>(*size);
        return Histogram{Metric::seek_closest, Direction::all};
    }

    // The handle's cell is "8194" or "8194 (scsi0:0)".
    [[nodiscard]] Result<Identity> identify(const SheetRow& title) const {
        if (title.cells.size() < 5)
            return bad("the title row lacks the worldGroupID or the handleID");
        const std::string_view disk = title.cells[4];
        const size_t name = disk.ends_with(')') ? disk.find(" (") : std::string_view::npos;
        Identity identity;
        if (name != std::string_view::npos)
            identity.node = disk.substr(name + 2, disk.size() - name - 3);
        identity.pid = TRY(number(title.cells[2], 0));
        identity.handle = TRY(number(disk.substr(0, name), 0));
        return identity;
    }

    Result<> read_buckets(Histogram& histogram) {
        TRY(labelled_row("Frequency"));
        const Scale& scale = scale_of(histogram.metric);
        for (size_t bucket = 0; bucket < scale.buckets(); bucket++) {
            const std::string wanted =
                fmt::format("the bucket with limit {}", csv_limit(scale, bucket));
            const SheetRow row = TRY(next_pair(wanted));
            if (whole_number(row.cells[1]) != csv_limit(scale, bucket)) {
                return bad(fmt::format("expected {}, not '{}'", wanted, shown_cell(row.cells[1])));
            }
            histogram.counts.push_back(TRY(number(row.cells[0], 0)));
        }
        return {};
    }

    Snapshot& snapshot_for(const Identity& identity, const Histogram& next) {
        const auto [entry, added] = latest_.try_emplace({identity.pid, identity.handle});
        const auto is_like_next = [&](const Histogram& one) {
            return one.metric == next.metric && one.direction == next.direction;
        };
        if (added || std::ranges::any_of(snapshots_[entry->second].histograms, is_like_next)) {
            entry->second = snapshots_.size();
            snapshots_.push_back({.identity = identity});
        }
        return snapshots_[entry->second];
    }

    Result<> read_histogram(const SheetRow& title) {
        uint32_t window = 0;
        Histogram histogram = TRY(recognise(title.cells[0], window));
        const Identity identity = TRY(identify(title));
        histogram.min = TRY(labelled_number("min", INT64_MIN));
        histogram.max = TRY(labelled_number("max", INT64_MIN));
        histogram.mean = TRY(labelled_number("mean", INT64_MIN));
        histogram.count = TRY(labelled_number("count", 0));
        histogram.sum = static_cast<double>(histogram.mean) * static_cast<double>(histogram.count);
        TRY(read_buckets(histogram));
        TRY(about(fmt::format("the histogram at line {}", title.line), histogram.check()));

        Snapshot& snapshot = snapshot_for(identity, histogram);
        if (window != 0) snapshot.window = window;
        snapshot.histograms.push_back(std::move(histogram));
        return {};
    }

    SheetReader reader_;
    size_t line_ = 0;
    std::vector<Snapshot> snapshots_;
    std::map<std::pair<uint64_t, uint64_t>, size_t> latest_;  // by VM and disk
};

}  // namespace

std::string write_vscsi_csv(const Snapshot& snapshot) {
    // The cell starts with a digit, so no name can make it a formula.
    const Identity& identity = snapshot.identity;
    std::string disk = std::to_string(identity.handle);
    if (!identity.node.empty()) disk += fmt::format(" ({})", printable(identity.node));

    std::string text;
    for (const Histogram& histogram : snapshot.histograms) {
        text += fmt::format(
            "{} {}{},{},{},virtual disk handleID,{}\n", title_mark,
            csv_titles.at(static_cast<size_t>(histogram.metric))
                .at(static_cast<size_t>(histogram.direction)),
            histogram.metric == Metric::seek_closest ? std::to_string(snapshot.window) : "",
            world_label, identity.pid, quoted_cell(disk));
        text += fmt::format("min,{}\nmax,{}\nmean,{}\ncount,{}\nFrequency,Histogram Bucket Limit\n",
                            histogram.min, histogram.max, histogram.mean, histogram.count);
        for (size_t bucket = 0; bucket < histogram.counts.size(); bucket++) {
            text += fmt::format("{},{}\n", histogram.counts[bucket],
                                csv_limit(scale_of(histogram.metric), bucket));
        }
    }
    return text;
}

Result<std::vector<Snapshot>> read_vscsi_csv(ConstBytes bytes) {
    if (text_of(bytes).starts_with("PK\3\4") || text_of(bytes).starts_with("\xd0\xcf\x11\xe0")) {
        return fail(Code::unformatted, "it is a workbook or an archive; save the sheet as CSV");
    }
    const std::string text = TRY(decode_text(bytes));
    const auto delimiter = find_delimiter(text);
    if (!delimiter) {
        return fail(Code::unformatted,
                    "it is neither a scsi-stats trace nor the output of 'vscsiStats -p all -c'");
    }
    return CsvParser(text, *delimiter).parse();
}

}  // namespace vmfs::stats
