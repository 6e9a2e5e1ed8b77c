// SPDX-License-Identifier: GPL-2.0-or-later
#include "flash/timed_folder.h"

#include "base/text.h"
#include "flash/context.h"
#include "flash/safety.h"

namespace vmfs::flash {
namespace {

// Dirty data can often be read from a flash whose writes hang.
enum class Lane { reads, others };

// Reserving space may take this much longer than other requests.
constexpr Duration resize_patience = 30s;

}  // namespace

class TimedFolder::Runner : public std::enable_shared_from_this<Runner> {
public:
    Runner(Runtime& runtime, Loop& its_loop, std::string path, Duration patience)
        : loop(its_loop), runtime_(runtime), path_(std::move(path)), patience_(patience) {}

    // The job must own all that it uses.
    template <typename Function>
    auto run(Lane lane, Function job, Duration grace = 0s) -> decltype(job()) {
        const auto call = std::make_shared<Call<decltype(job())>>(runtime_);
        if (is_hung(lane)) return timed_out();
        loop.spawn(
            [this, self = shared_from_this(), lane, call, work = std::optional(job)]() mutable {
                auto outcome = (*work)();
                work.reset();
                const Lock lock(mutex_);
                call->outcome.emplace(std::move(outcome));
                if (call->is_given_up) overdue(lane)--;
                call->ended.notify_one();
            });
        // A long sleep counts as a short one, so that a frozen process does not blame its flash.
        const Duration look = patience_ / 4;
        Lock lock(mutex_);
        for (Duration waited{}; waited < patience_ + grace && overdue(lane) == 0; waited += look) {
            if (call->ended.wait_for(
                    lock, [&] { return call->outcome.has_value(); }, runtime_.now() + look)) {
                break;
            }
        }
        if (call->outcome) return *std::exchange(call->outcome, std::nullopt);
        RARE("a request to the flash is given up");
        call->is_given_up = true;
        overdue(lane)++;
        return timed_out();
    }

    bool is_hung(Lane lane) {
        const Lock lock(mutex_);
        return overdue(lane) > 0;
    }

    Loop& loop;
    BufferPool buffers;

private:
    template <typename Outcome>
    struct Call {
        explicit Call(Runtime& runtime) : ended(runtime) {}
        Condition ended;
        std::optional<Outcome> outcome;
        bool is_given_up = false;
    };

    unsigned& overdue(Lane lane) { return overdue_.at(static_cast<size_t>(lane)); }
    [[nodiscard]] Failure timed_out() const {
        return fail(Code::timed_out, "{} did not answer within {}", path_,
                    human_duration(patience_));
    }

    Runtime& runtime_;
    const std::string path_;
    const Duration patience_;
    std::mutex mutex_;  // guards the calls too
    std::array<unsigned, 2> overdue_{};
};

class TimedFolder::File final : public ByteStore {
public:
    File(std::shared_ptr<Runner> runner, std::shared_ptr<ByteStore> file)
        : runner_(std::move(runner)), file_(std::move(file)) {}
    File(const File&) = delete;
    File& operator=(const File&) = delete;
    // Closing can block too.
    ~File() override {
        runner_->loop.spawn([file = std::move(file_)]() mutable { file = nullptr; });
    }

    Result<uint64_t> size() override {
        return runner_->run(Lane::reads, [file = file_] { return file->size(); });
    }
    Result<> read(uint64_t offset, IoVector data) override {
        const auto buffer = std::make_shared<BufferPool::Loan>(runner_->buffers, data.size());
        TRY(runner_->run(Lane::reads, [file = file_, offset, buffer] {
            return file->read(offset, buffer->bytes());
        }));
        data.copy_from(buffer->bytes());
        return {};
    }
    Result<> write(uint64_t offset, IoVector data, Durability durability) override {
        const auto buffer = std::make_shared<BufferPool::Loan>(runner_->buffers, data.size());
        data.copy_to(buffer->bytes());
        return runner_->run(Lane::others, [file = file_, offset, buffer, durability] {
            return file->write(offset, buffer->bytes(), durability);
        });
    }
    Result<> flush() override {
        return runner_->run(Lane::others, [file = file_] { return file->flush(); });
    }
    Result<> resize(uint64_t size) override {
        return runner_->run(
            Lane::others, [file = file_, size] { return file->resize(size); }, resize_patience);
    }

private:
    const std::shared_ptr<Runner> runner_;
    std::shared_ptr<ByteStore> file_;
};

TimedFolder::TimedFolder(Runtime& runtime, Loop& loop, std::shared_ptr<Folder> folder,
                         Duration patience)
    : folder_(std::move(folder)),
      runner_(std::make_shared<Runner>(runtime, loop, folder_->path(), patience)) {}

Result<std::vector<Folder::Entry>> TimedFolder::list() {
    return runner_->run(Lane::others, [folder = folder_] { return folder->list(); });
}

Result<std::shared_ptr<ByteStore>> TimedFolder::open(const std::string& name, Access access) {
    auto file = TRY(runner_->run(
        Lane::others, [folder = folder_, name, access] { return folder->open(name, access); }));
    return std::make_shared<File>(runner_, std::move(file));
}

Result<> TimedFolder::remove(const std::string& name) {
    const auto job = [folder = folder_, name] { return folder->remove(name); };
    if (!runner_->is_hung(Lane::others)) return runner_->run(Lane::others, job);
    runner_->loop.spawn([job] { (void)job(); });
    return {};
}

Result<std::shared_ptr<void>> TimedFolder::take_turn() {
    return runner_->run(
        Lane::others, [folder = folder_] { return folder->take_turn(); }, turn_patience);
}

Result<bool> TimedFolder::is_nested_with(const Copy& copy) {
    return runner_->run(Lane::others,
                        [folder = folder_, copy] { return folder->is_nested_with(copy); });
}

}  // namespace vmfs::flash
