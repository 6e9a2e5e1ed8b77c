// SPDX-License-Identifier: GPL-2.0-or-later
#include "unit/test.h"

#include <csetjmp>
#include <cstdarg>
#include <cstddef>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <vector>

extern "C" {
#include <cmocka.h>
}

namespace vmfs::test {
namespace {

std::vector<CMUnitTest>& all_tests() {
    static std::vector<CMUnitTest> tests;
    return tests;
}

void call_body(void** state) {
    reinterpret_cast<void (*)()> (*state)();
}

}  // namespace

bool register_test(const char* name, void (*body)()) {
    all_tests().push_back({name, call_body, nullptr, nullptr, reinterpret_cast<void*>(body)});
    return true;
}

void fail_test(const std::string& why, const char* file, int line) {
    _assert_true(0, why.c_str(), file, line);
    std::abort();
}

void skip_test(const std::string& why) {
    std::fprintf(stderr, "SKIPPED: %s\n", why.c_str());
    skip();
    std::abort();
}

}  // namespace vmfs::test

int main(int argc, char** argv) {
    if (argc > 1) cmocka_set_test_filter(argv[1]);
    const auto& tests = vmfs::test::all_tests();
    return _cmocka_run_group_tests(argv[0], tests.data(), tests.size(), nullptr, nullptr) == 0 ? 0
                                                                                               : 1;
}
