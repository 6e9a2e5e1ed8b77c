// SPDX-License-Identifier: GPL-2.0-or-later
// cmocka for C++: tests register themselves, and checks understand Result.
// A test program's one optional argument is a pattern of test names, such as 'replay_*'.
#pragma once

#include <fmt/core.h>

#include <string>

#include "base/error.h"

namespace vmfs::test {

bool register_test(const char* name, void (*body)());

// Both end the running test.
[[noreturn]] void fail_test(const std::string& why, const char* file, int line);
[[noreturn]] void skip_test(const std::string& why);

template <typename T>
T must(Result<T> result, const char* file, int line) {
    if (!result) fail_test(result.error().message, file, line);
    return detail::take_value(std::move(result));
}

template <typename T>
void must_fail(const Result<T>& result, Code code, std::string_view words, const char* file,
               int line) {
    if (result) fail_test("it succeeded", file, line);
    const Error& error = result.error();
    if (error.code != code || error.message.find(words) == std::string::npos) {
        fail_test(fmt::format("wanted code {} with '{}', got code {}: {}", static_cast<int>(code),
                              words, static_cast<int>(error.code), error.message),
                  file, line);
    }
}

template <typename T>
std::string show(const T& value) {
    if constexpr (std::is_enum_v<T>) {
        return std::to_string(static_cast<int64_t>(value));
    } else if constexpr (std::is_arithmetic_v<T> || std::is_convertible_v<T, std::string_view>) {
        return fmt::format("{}", value);
    } else {
        return "a value";
    }
}

template <typename A, typename B>
void must_equal(const A& got, const B& wanted, const char* text, const char* file, int line) {
    bool equal = false;
    if constexpr (std::is_integral_v<A> && std::is_integral_v<B>) {
        equal = static_cast<__int128>(got) == static_cast<__int128>(wanted);
    } else {
        equal = got == wanted;
    }
    if (!equal)
        fail_test(fmt::format("{} is {}, not {}", text, show(got), show(wanted)), file, line);
}

}  // namespace vmfs::test

#define TEST(name)                                                                     \
    static void name();                                                                \
    static const bool name##_is_registered = ::vmfs::test::register_test(#name, name); \
    static void name()

#define CHECK(...)          \
    ((__VA_ARGS__) ? void() \
                   : ::vmfs::test::fail_test("not true: " #__VA_ARGS__, __FILE__, __LINE__))
#define CHECK_EQ(got, ...) ::vmfs::test::must_equal(got, __VA_ARGS__, #got, __FILE__, __LINE__)
// The value of a Result that must have succeeded.
#define MUST(...) ::vmfs::test::must(__VA_ARGS__, __FILE__, __LINE__)
// A Result must have failed with this code, and these words in its message.
#define CHECK_FAILS(result, code, words) \
    ::vmfs::test::must_fail(result, code, words, __FILE__, __LINE__)
