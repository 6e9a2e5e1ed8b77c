// SPDX-License-Identifier: GPL-2.0-or-later
// The parameters of `vmfsctl stats`, by the names that they are declared under.
#pragma once

namespace vmfs::tool::stats_flag {

inline constexpr const char* sources = "SOURCE";
inline constexpr const char* list = "-l,--list";
inline constexpr const char* start = "-s,--start";
inline constexpr const char* stop = "-x,--stop";
inline constexpr const char* reset = "-r,--reset";
inline constexpr const char* trace = "-t,--trace";
inline constexpr const char* trace_file = "--trace-file";
inline constexpr const char* remove = "--remove";
inline constexpr const char* world = "-w,--worldgroupid";
inline constexpr const char* handle = "-i,--handleid";
inline constexpr const char* print = "-p,--printhistos";
inline constexpr const char* csv = "-c,--csv";
inline constexpr const char* json = "--json";
inline constexpr const char* prometheus = "--prometheus";
inline constexpr const char* html = "--html";
inline constexpr const char* watch = "--watch";
inline constexpr const char* count = "--count";
inline constexpr const char* convert = "--export";
inline constexpr const char* fio_target = "--fio-target";
inline constexpr const char* timeout = "--timeout";

}  // namespace vmfs::tool::stats_flag
