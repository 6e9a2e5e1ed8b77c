// SPDX-License-Identifier: GPL-2.0-or-later
// Errors are returned, never thrown: no exception may cross a task switch or reach C.
#pragma once

#include <fmt/core.h>

#include <string>
#include <string_view>
#include <tl/expected.hpp>
#include <utility>

namespace vmfs {

enum class Code {
    invalid,        // a bad option, name or request
    not_found,      // no such file, directory or LUN
    exists,         // the name is taken, or the LUN holds data
    not_directory,  // a path goes through something that is not a directory
    is_directory,   // a file was needed
    not_empty,      // a directory still has entries
    too_large,      // beyond a stated limit
    no_space,       // the volume, or the array behind it, is full
    read_only,      // a write to something that may only be read
    denied,         // refused credentials, or a range or name that is off limits
    locked,         // somebody else holds the file
    owner_silent,   // the same, and the caller would not wait to learn whether it is dead
    unsupported,    // a newer format, or a command that the target lacks
    unformatted,    // the bytes are not of the expected kind at all
    corrupt,        // the right kind of bytes, damaged
    io,             // the device failed the request
    unreachable,    // no path to the LUN works
    timed_out,      // gave up waiting; a write may or may not have landed
    stale,          // another member took this member's slot
    device_lost,    // every path says that the LUN is gone
    contended,      // another member got there first; trying again may work
    cancelled,      // the user stopped the work
};

struct Error {
    Code code;
    std::string message;  // what failed, on what, and what to do

    // The same error with "<subject>: " in front.
    [[nodiscard]] Error about(std::string_view subject) const;
};

template <typename T = void>
using Result = tl::expected<T, Error>;
using Failure = tl::unexpected<Error>;

Failure make_failure(Code code, fmt::string_view format, fmt::format_args arguments);

template <typename... Args>
[[nodiscard]] Failure fail(Code code, fmt::format_string<Args...> format, Args&&... args) {
    return make_failure(code, format, fmt::make_format_args(args...));
}

// "<what>: <strerror>", under the closest code.
[[nodiscard]] Failure fail_errno(int number, std::string_view what);

// Positive.
int to_errno(Code code);

template <typename T>
bool failed_with(const Result<T>& result, Code code) {
    return !result && result.error().code == code;
}

// Puts "<subject>: " in front of a failure's message.
template <typename T>
Result<T> about(std::string_view subject, Result<T> result) {
    if (!result) return Failure(result.error().about(subject));
    return result;
}

[[noreturn]] void invariant_failed(const char* condition, const char* file, int line);

namespace detail {
template <typename T>
T take_value(Result<T>&& result) {
    return std::move(*result);
}
inline void take_value(Result<>&& /*result*/) {}
}  // namespace detail

}  // namespace vmfs

// The value of a Result, or a return of its error from the enclosing function.
#define TRY(...) VMFS_TRY_AS(VMFS_JOIN(tried_, __COUNTER__), __VA_ARGS__)
#define VMFS_JOIN(a, b) VMFS_JOIN_EXPANDED(a, b)
#define VMFS_JOIN_EXPANDED(a, b) a##b
// NOLINTBEGIN(bugprone-macro-parentheses): `name` is declared here
#define VMFS_TRY_AS(name, ...)                                      \
    ({                                                              \
        auto name = (__VA_ARGS__);                                  \
        if (!name) return ::vmfs::Failure(std::move(name.error())); \
        ::vmfs::detail::take_value(std::move(name));                \
    })
// NOLINTEND(bugprone-macro-parentheses)

// For our own mistakes, in every build. Bad bytes from outside are errors instead.
#define INVARIANT(condition) \
    ((condition) ? void() : ::vmfs::invariant_failed(#condition, __FILE__, __LINE__))
