// SPDX-License-Identifier: GPL-2.0-or-later
// What one member does: random work on files and names, checked against the model.
#pragma once

#include "sim/world.h"

namespace vmfs::sim {

class Workload {
public:
    Workload(World& world, const std::shared_ptr<Host>& host, Volume& volume)
        : world_(world),
          random_(world.random),
          host_(host),
          process_(host->process),
          volume_(volume) {}

    // One operation, or one whole use of a file.
    void step();
    // Reads back all that was ever written to the file, and writes it once more.
    Result<> verify(const VolumePath& path);

private:
    struct Opening {
        std::unique_ptr<File> file;
        FileModel& model;
        uint64_t number = 0;

        [[nodiscard]] bool is_current() const { return model.holders.contains(number); }
    };

    // Ends the run on an error that no fault explains. Returns whether there was none.
    template <typename T>
    bool worked(std::string_view what, const Result<T>& result) {
        return judge(what, result ? nullptr : &result.error());
    }
    bool judge(std::string_view what, const Error* error);

    VolumePath any_file();
    VolumePath scratch_name();
    uint64_t any_cell(const Opening& opening);

    void hold(Opening& opening, LockMode mode);
    void let_go(Opening& opening, const std::function<Result<>()>& release);
    Result<> change(Opening& opening, const FileModel::Change& change,
                    const std::function<Result<>()>& request);
    Result<> write(Opening& opening, uint64_t first, uint64_t count);
    Result<> read(Opening& opening, uint64_t first, uint64_t count);
    Result<> flush(Opening& opening);
    Result<> erase(Opening& opening);
    Result<> burst(Opening& opening);
    Result<> pause_as_if_migrating(Opening& opening);
    void work_on(Opening& opening, int requests);

    void use_file();
    void read_file();
    void create_file();
    void change_names();
    void check_in_use();

    // In services.cpp.
    void snapshot(Opening& opening);
    Result<> revert(Opening& opening);
    Result<> move_into(Opening& opening);
    Result<> track_changes(Opening& opening);
    Result<> use_service(Opening& opening);
    void check_bitmap(Opening& opening);
    void grow();

    // In direct_access.cpp.
    void read_by_list(Opening& opening);
    Result<> write_by_list(Opening& opening);
    void restore_file();
    void compare_with_another(Opening& one);
    void use_mapping();

    World& world_;
    Random& random_;
    const std::shared_ptr<Host> host_;
    Process& process_;
    Volume& volume_;
};

}  // namespace vmfs::sim
