// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/error.h"

#include <cerrno>
#include <cstdio>
#include <cstdlib>
#include <system_error>

namespace vmfs {
namespace {

struct ErrnoOfCode {
    Code code;
    int number;
};

// Where codes share a number, the first is the one that the number maps back to.
constexpr ErrnoOfCode errno_table[] = {
    {Code::invalid, EINVAL},      {Code::not_found, ENOENT},
    {Code::exists, EEXIST},       {Code::not_directory, ENOTDIR},
    {Code::is_directory, EISDIR}, {Code::not_empty, ENOTEMPTY},
    {Code::too_large, EFBIG},     {Code::no_space, ENOSPC},
    {Code::no_space, EDQUOT},     {Code::read_only, EROFS},
    {Code::denied, EACCES},       {Code::denied, EPERM},
    {Code::locked, EBUSY},        {Code::unsupported, ENOTSUP},
    {Code::unformatted, EINVAL},  {Code::io, EIO},
    {Code::corrupt, EIO},         {Code::unreachable, EHOSTUNREACH},
    {Code::timed_out, ETIMEDOUT}, {Code::stale, ESTALE},
    {Code::device_lost, ENODEV},  {Code::io, EAGAIN},
    {Code::contended, EAGAIN},    {Code::cancelled, ECANCELED},
    {Code::owner_silent, EBUSY},
};

}  // namespace

Error Error::about(std::string_view subject) const {
    return {code, fmt::format("{}: {}", subject, message)};
}

Failure make_failure(Code code, fmt::string_view format, fmt::format_args arguments) {
    return Failure(Error{code, fmt::vformat(format, arguments)});
}

Failure fail_errno(int number, std::string_view what) {
    Code code = Code::io;
    for (const auto& row : errno_table) {
        if (row.number == number) {
            code = row.code;
            break;
        }
    }
    return fail(code, "{}: {}", what, std::generic_category().message(number));
}

int to_errno(Code code) {
    for (const auto& row : errno_table) {
        if (row.code == code) return row.number;
    }
    return EIO;
}

void invariant_failed(const char* condition, const char* file, int line) {
    std::fprintf(stderr, "%s:%d: internal error: %s does not hold\n", file, line, condition);
    std::abort();
}

}  // namespace vmfs
